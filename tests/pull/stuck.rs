//! The list of what is stuck, and the controller's actions on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::StreamExt;
use pushpace::pull::{DeadLetters, MemorySource, Replay};
use pushpace::*;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use crate::rigged::{Queue, TERMS};
use crate::support::*;

/// Message `n` is of account `n % 10`, and only the operator gives one up.
pub fn accounts() -> Builder<u32> {
    let builder =
        Buffer::builder("accounts").workers(4).named_key(|n: &u32| format!("a{}", n % 10));
    builder.retry(Retry::forever().backoff(secs(3600), secs(3600)))
}

/// Runs a consumer whose calls take 10 ms, and fail with the error that `fault` gives, if any.
pub fn start<E: Send + 'static>(
    builder: Builder<u32>,
    queue: &Queue,
    fault: impl Fn(u32) -> Option<E> + Send + Sync + 'static,
) -> Controller<u32>
where
    Result<(), E>: HandlerOutput,
{
    let consumer = builder.pull(queue.clone()).unwrap();
    let controller = consumer.controller();
    tokio::spawn(consumer.run(move |n| {
        let fault = fault(n);
        async move {
            sleep(ms(10)).await;
            fault.map_or(Ok(()), Err)
        }
    }));
    controller
}

pub fn bad(rows: &'static [u32]) -> impl Fn(u32) -> Option<&'static str> {
    |n| rows.contains(&n).then_some("no such column")
}

fn worst(controller: &Controller<u32>) -> Stuck {
    controller.monitor().stuck(1).pop().expect("nothing is stuck")
}

fn positions(controller: &Controller<u32>, most: usize) -> Vec<String> {
    controller.monitor().stuck(most).iter().map(|it| it.position().unwrap().to_owned()).collect()
}

#[test]
fn a_failing_message_is_named_in_the_list_the_snapshot_and_the_diagnosis() {
    paused(async {
        let controller = start(accounts(), &Queue::from_iter(0..100), bad(&[23]));
        sleep(secs(60)).await;
        let (stuck, monitor) = (worst(&controller), controller.monitor());
        assert_eq!(monitor.stuck(100).len(), 1);
        assert_eq!((stuck.obstacle(), stuck.position()), (Obstacle::Failing, Some("memory@23")));
        assert_eq!((stuck.key(), stuck.tenant(), stuck.behind()), (Some("a3"), None, 7));
        assert_eq!((stuck.attempts(), stuck.last_error()), (1, Some("no such column")));
        assert_near(stuck.age(), secs(60), 0.01);
        assert_near(stuck.stuck_for(), secs(60), 0.01);
        assert!((secs(1700)..secs(3600)).contains(&stuck.next_try().unwrap()), "{stuck:?}");

        let snapshot = monitor.snapshot();
        assert_eq!(snapshot.most_stuck().map(Stuck::id), Some(stuck.id()));
        for text in
            [snapshot.to_string(), monitor.diagnosis().to_string(), snapshot.diagnosis().reason()]
        {
            assert!(text.contains("memory@23 of key \"a3\""), "{text}");
            assert!(text.contains("with 7 behind it; attempt 1: no such column"), "{text}");
        }
    });
}

#[test]
fn the_list_is_bounded_and_begins_with_what_holds_up_the_most() {
    paused(async {
        let queue = Queue::from_iter(0..100);
        let controller = start(accounts(), &queue, bad(&[81, 42, 63]));
        assert!(positions(&controller, 10).is_empty());
        sleep(secs(5)).await;
        assert_eq!(positions(&controller, usize::MAX), ["memory@42", "memory@63", "memory@81"]);
        assert_eq!(positions(&controller, 2), ["memory@42", "memory@63"]);
        assert!(positions(&controller, 0).is_empty());
    });
}

#[test]
fn a_key_is_shown_only_if_the_program_names_it() {
    paused(async {
        let builder = Buffer::builder("accounts").key(|n: &u32| n % 10);
        let controller = start(builder, &Queue::from_iter(0..100), bad(&[23]));
        sleep(secs(3)).await;
        assert_eq!((worst(&controller).key(), worst(&controller).behind()), (None, 7));
    });
}

#[test]
fn long_texts_are_cut_and_control_characters_are_not_printed() {
    paused(async {
        let builder = accounts().named_key(|_| "\x1b[2J\n");
        let error = |_| Some(format!("\x1b]0;\u{202e}\r\n{}", "é".repeat(100_000)));
        let controller = start(builder, &Queue::from_iter([1]), error);
        sleep(secs(30)).await;
        let (stuck, reason) = (worst(&controller), controller.monitor().diagnosis().reason());
        assert_eq!(stuck.last_error().unwrap().chars().count(), 1000);
        assert!(reason.ends_with("é…") && reason.len() < 500, "{reason}");
        for text in [stuck.to_string(), reason] {
            assert!(!text.contains(|it: char| it.is_control() || it == '\u{202e}'), "{text:?}");
        }
    });
}

#[test]
fn failures_that_spend_no_attempt_are_still_counted() {
    paused(async {
        let down = |_| Some(HandlerError::unavailable("refused"));
        let controller = start(Buffer::builder("one"), &Queue::from_iter([1]), down);
        sleep(secs(60)).await;
        assert!(worst(&controller).attempts() >= 3, "{:?}", worst(&controller));
    });
}

#[test]
fn a_slow_call_is_listed_and_is_given_up_once_it_times_out() {
    // With the first, no call has shown what is usual.
    for (slow, behind) in [(50, 4), (0, 9)] {
        paused(async {
            let queue = Queue::from_iter((0..100).filter(|n| slow > 0 || n % 10 == 0));
            let consumer = accounts().handler_timeout(secs(300)).pull(queue.clone()).unwrap();
            let controller = consumer.controller();
            tokio::spawn(consumer.run(move |n| sleep(if n == slow { secs(9999) } else { ms(10) })));
            sleep(secs(100)).await;
            let stuck = worst(&controller);
            assert_eq!(
                (stuck.obstacle(), stuck.key(), stuck.behind()),
                (Obstacle::Slow, Some("a0"), behind)
            );
            assert_eq!((stuck.last_error(), stuck.next_try()), (None, None));
            assert_near(stuck.times_out_in(), secs(200), 0.01);
            assert_eq!(controller.retry_now(stuck.id()), Err(ActionError::NotResting));
            controller.give_up(stuck.id()).unwrap();
            sleep(secs(205)).await;
            assert_eq!((queue.dead_letters(), queue.unsettled()), (vec![slow], 0));
        });
    }
}

#[test]
fn a_message_that_is_given_up_keeps_its_error_and_frees_its_key() {
    paused(async {
        let queue = Queue::from_iter(0..100);
        let controller = start(accounts(), &queue, bad(&[23]));
        sleep(secs(5)).await;
        let id = worst(&controller).id();
        assert_eq!(id.to_string().parse(), Ok(id));
        controller.give_up(id).unwrap();
        sleep(secs(5)).await;
        assert_eq!((queue.dead_letters(), queue.acked().len()), (vec![23], 99));
        let with_error = queue.count_dead_letters(Replay::all().error_contains("no such column"));
        assert_eq!(with_error.await.unwrap().total(), 1);
        assert!(controller.monitor().snapshot().most_stuck().is_none());
        assert_eq!(controller.give_up(id), Err(ActionError::NotInside));
    });
}

#[test]
fn a_key_is_given_up_in_order_and_its_later_messages_are_handled() {
    paused(async {
        let queue = Queue::from_iter(0..60);
        let controller = start(accounts(), &queue, bad(&[23]));
        sleep(secs(5)).await;
        assert_eq!(controller.give_up_key(worst(&controller).id()), Ok(4));
        queue.publish(63);
        sleep(secs(5)).await;
        assert_eq!((queue.dead_letters(), queue.acked().last()), (vec![23, 33, 43, 53], Some(&63)));
    });
}

#[test]
fn the_id_of_one_replica_names_nothing_in_another() {
    paused(async {
        let [one, other] =
            [(); 2].map(|()| start(accounts(), &Queue::from_iter(0..60), bad(&[23])));
        sleep(secs(5)).await;
        assert_eq!(other.give_up(worst(&one).id()), Err(ActionError::NotInside));
        assert_eq!(positions(&other, 10), ["memory@23"]);
    });
}

#[test]
fn nothing_is_given_up_that_has_no_place_to_go() {
    paused(async {
        let queue = Queue::from_iter(0..60).with_terms(TERMS.dead_letters(DeadLetters::Nowhere));
        let controller = start(accounts(), &queue, bad(&[23]));
        sleep(secs(5)).await;
        let id = worst(&controller).id();
        assert_eq!(controller.give_up(id), Err(ActionError::NoPlace));
        assert_eq!(controller.give_up_key(id), Err(ActionError::NoPlace));
        sleep(secs(5)).await;
        assert_eq!((queue.lost(), queue.unsettled()), (vec![], 4));
    });
}

#[test]
fn an_item_of_a_stream_is_given_up_to_its_hook() {
    paused(async {
        let (given_up, hook) =
            (Log::new(), |log: Log<_>| move |it: GivenUp<u32>| log.push(it.into_item()));
        let items = futures::stream::iter(0..60).chain(futures::stream::pending());
        let consumer = accounts().on_give_up(hook(given_up.clone())).stream(items).unwrap();
        let controller = consumer.controller();
        tokio::spawn(consumer.run(|n| async move { bad(&[23])(n).map_or(Ok(()), Err) }));
        sleep(secs(5)).await;
        assert_eq!((worst(&controller).position(), worst(&controller).key()), (None, Some("a3")));
        controller.give_up(worst(&controller).id()).unwrap();
        assert_eq!(given_up.take(), [Some(23)]);
    });
}

#[test]
fn a_retry_now_ends_the_rest_of_one_message_or_of_all() {
    paused(async {
        let (queue, is_mended) = (Queue::from_iter(0..100), Arc::new(AtomicBool::new(false)));
        let mended = Arc::clone(&is_mended);
        let fault = move |n| bad(&[81, 42, 63])(n).filter(|_| !mended.load(Ordering::Relaxed));
        let controller = start(accounts(), &queue, fault);
        sleep(secs(5)).await;
        controller.retry_now(worst(&controller).id()).unwrap();
        sleep(secs(1)).await;
        assert_eq!(worst(&controller).attempts(), 2);
        is_mended.store(true, Ordering::Relaxed);
        controller.retry_now(worst(&controller).id()).unwrap();
        sleep(secs(1)).await;
        assert_eq!(positions(&controller, 10), ["memory@63", "memory@81"]);
        assert_eq!(controller.retry_all_now(), 2);
        sleep(secs(1)).await;
        assert_eq!(queue.acked().len(), 100);
    });
}

#[test]
fn a_retry_now_probes_at_once_in_an_outage() {
    for is_for_all in [false, true] {
        paused(async {
            let (queue, is_mended) = (Queue::from_iter(0..20), Arc::new(AtomicBool::new(false)));
            let mended = Arc::clone(&is_mended);
            let down = move |_| {
                (!mended.load(Ordering::Relaxed)).then(|| HandlerError::unavailable("down"))
            };
            let controller = start(Buffer::builder("outage").workers(4), &queue, down);
            sleep(secs(120)).await;
            while worst(&controller).next_try() < Some(ms(500)) {
                sleep(ms(100)).await;
            }
            is_mended.store(true, Ordering::Relaxed);
            match is_for_all {
                true => assert!(controller.retry_all_now() > 0),
                false => controller.retry_now(worst(&controller).id()).unwrap(),
            }
            sleep(ms(200)).await;
            assert!(!queue.acked().is_empty());
        });
    }
}

#[test]
fn a_paused_tenant_is_listed_and_holds_up_no_other() {
    paused(async {
        let queue = MemorySource::new();
        let builder = Buffer::builder("hooks").workers(2).named_tenant(|n: &u32| n % 2);
        let controller = start(builder, &queue, bad(&[]));
        controller.pause_tenant(1).unwrap();
        (0..2000).for_each(|n| queue.publish(n));
        sleep(secs(100)).await;
        assert_eq!(queue.acked().len(), 1000);
        assert!(queue.acked().iter().all(|n| n % 2 == 0));
        let stuck = worst(&controller);
        assert_eq!((stuck.obstacle(), stuck.tenant()), (Obstacle::TenantPaused, Some("1")));
        assert_eq!(
            (stuck.position(), stuck.behind(), stuck.next_try()),
            (Some("memory@1"), 999, None)
        );
        assert!(controller.monitor().diagnosis().is_live());

        controller.resume_tenant("1").unwrap();
        sleep(secs(10)).await;
        assert_eq!((queue.acked().len(), queue.deliveries()), (2000, 2000));
        assert!(positions(&controller, 10).is_empty());
    });
}

#[test]
fn a_tenant_that_is_down_is_listed_with_its_error() {
    paused(async {
        let builder = Buffer::builder("hooks").workers(4).named_tenant(|n: &u32| n % 2);
        let down = |n| (n % 2 == 1).then(|| HandlerError::unavailable("refused"));
        let controller = start(builder, &Queue::from_iter(0..200), down);
        sleep(secs(60)).await;
        let stuck = worst(&controller);
        assert_eq!((stuck.obstacle(), stuck.tenant()), (Obstacle::TenantHeldBack, Some("1")));
        assert_eq!(stuck.last_error(), Some("refused"));
    });
}

#[test]
fn a_tenant_with_no_name_cannot_be_paused() {
    let (tx, _rx) = Buffer::builder("hooks").tenant(|n: &u32| n % 2).build().unwrap();
    assert_eq!(tx.controller().pause_tenant(1), Err(ActionError::NoNamedTenants));
}

/// Whatever an operator does, each message is settled once, and each key's are stored in order.
#[test]
fn random_actions_lose_nothing_and_keep_the_order() {
    const MESSAGES: u32 = 300;
    let mut acted = 0;
    for seed in 0..24 {
        paused(async {
            let mut dice = rand_pcg::Pcg64::seed_from_u64(seed);
            let (queue, stored) = (Queue::from_iter(0..MESSAGES), Log::new());
            let builder = accounts().named_tenant(|n: &u32| n % 2).retry(Retry::new());
            let consumer = builder.pull(queue.clone()).unwrap();
            let (controller, log) = (consumer.controller(), stored.clone());
            let insert = move |rows: Vec<u32>| {
                let log = log.clone();
                async move {
                    let is_slow = rows.iter().any(|n| n % 97 == 0);
                    sleep(if is_slow { secs(20) } else { ms(50) }).await;
                    if rows.iter().any(|n| n % 17 == 5) {
                        return Err("bad row");
                    }
                    rows.into_iter().for_each(|n| log.push(n));
                    Ok(())
                }
            };
            let batches = consumer.batches(Batch::fixed(1 + seed as usize % 3 * 4));
            let running = tokio::spawn(batches.run_until(queue.drained(), insert));
            for _ in 0..100 {
                sleep(Duration::from_millis(dice.random_range(0..300))).await;
                let (stuck, tenant) = (controller.monitor().stuck(5), dice.random_range(0..2));
                let id = stuck.get(dice.random_range(0..3)).map(Stuck::id);
                acted += usize::from(match (dice.random_range(0..9), id) {
                    (0 | 1, Some(id)) => controller.give_up(id).is_ok(),
                    (2, Some(id)) => controller.give_up_key(id).is_ok(),
                    (3 | 4, Some(id)) => controller.retry_now(id).is_ok(),
                    (5, _) => controller.retry_all_now() > 0,
                    (6, _) => controller.pause_tenant(tenant).is_err(),
                    _ => controller.resume_tenant(tenant).is_err(),
                });
                assert_adds_up(controller.monitor().snapshot().counts());
            }
            (0..2).for_each(|tenant| controller.resume_tenant(tenant).unwrap());
            // With nothing else to try, the last bad rows would be kept for an hour.
            for _ in 0..100 {
                sleep(secs(5)).await;
                let stuck = controller.monitor().stuck(10);
                stuck.iter().for_each(|it| _ = controller.give_up(it.id()));
            }
            assert_eq!(queue.unsettled(), 0, "seed {seed}");
            running.await.unwrap().unwrap();

            let stored = stored.take();
            for key in 0..10 {
                assert!(stored.iter().filter(|&n| n % 10 == key).is_sorted(), "seed {seed}");
            }
            let mut settled = [stored, queue.dead_letters()].concat();
            settled.sort_unstable();
            assert_eq!(settled, Vec::from_iter(0..MESSAGES), "seed {seed}");
        });
    }
    assert!(acted > 200, "{acted}");
}
