//! One small race a test, in every interleaving. Time stands still under loom, so no timer can make
//! up for a lost wake-up: it shows as a deadlock.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use loom::future::block_on;
use loom::thread::JoinHandle;
use pushpace::policy::DropOldest;
use pushpace::{Buffer, Builder, Guard, Receiver, Retry, Sender};

type Discards = Arc<Mutex<Vec<u8>>>;

/// Loom's own stacks are too small to build a buffer on.
fn spawn<R: Send + 'static>(thread: impl FnOnce() -> R + Send + 'static) -> JoinHandle<R> {
    loom::thread::Builder::new().stack_size(1 << 16).spawn(thread).unwrap()
}

type Race = fn(Sender<u8>, Receiver<u8>, Discards);

fn model(builder: fn() -> Builder<u8>, race: Race) {
    model_within(3, builder, race);
}

fn model_within(preemptions: usize, builder: fn() -> Builder<u8>, race: Race) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(preemptions);
    let run = move || {
        let discards = Discards::default();
        let hooked = discards.clone();
        let builder = builder().on_discard(move |item, _| hooked.lock().unwrap().push(item));
        let (tx, rx) = builder.build().unwrap();
        race(tx, rx, discards);
    };
    model.check(move || spawn(run).join().unwrap());
}

fn one_place() -> Builder<u8> {
    Buffer::builder("b").capacity(1)
}

fn next(rx: &Receiver<u8>) -> Option<u8> {
    block_on(rx.recv()).map(Guard::into_inner)
}

fn drain(rx: &Receiver<u8>) -> Vec<u8> {
    std::iter::from_fn(|| next(rx)).collect()
}

/// The item, if it came back.
fn send(tx: &Sender<u8>, item: u8) -> Option<u8> {
    block_on(tx.send(item)).err().map(|error| error.into_inner())
}

fn sending(tx: &Sender<u8>, item: u8) -> JoinHandle<Option<u8>> {
    let tx = tx.clone();
    spawn(move || send(&tx, item))
}

fn sorted(items: impl IntoIterator<Item = u8>) -> Vec<u8> {
    let mut items: Vec<u8> = items.into_iter().collect();
    items.sort();
    items
}

#[test]
fn a_sender_and_a_receiver_wake_each_other() {
    model(one_place, |tx, rx, _| {
        let sender = spawn(move || (1..=3).for_each(|item| assert_eq!(send(&tx, item), None)));
        assert_eq!([next(&rx), next(&rx), next(&rx)], [Some(1), Some(2), Some(3)]);
        sender.join().unwrap();
    });
}

#[test]
fn an_item_wakes_a_receiver_while_the_buffer_stays_open() {
    model(one_place, |tx, rx, _| {
        let sender = sending(&tx, 1);
        assert_eq!((next(&rx), sender.join().unwrap()), (Some(1), None));
    });
}

#[test]
fn two_senders_share_one_place() {
    model(one_place, |tx, rx, _| {
        let senders = [sending(&tx, 1), sending(&tx, 2)];
        assert_eq!(sorted([next(&rx), next(&rx)].into_iter().flatten()), [1, 2]);
        assert_eq!(senders.map(|sender| sender.join().unwrap()), [None; 2]);
    });
}

#[test]
fn a_rendezvous_waits_for_its_receiver() {
    model(
        || one_place().capacity(0),
        |tx, rx, _| {
            let sender = sending(&tx, 1);
            assert_eq!((next(&rx), sender.join().unwrap()), (Some(1), None));
        },
    );
}

#[test]
fn a_freed_slot_wakes_the_other_receiver() {
    model(
        || one_place().capacity(2),
        |tx, rx, _| {
            assert_eq!([send(&tx, 1), send(&tx, 2)], [None; 2]);
            let other = rx.clone();
            let other = spawn(move || next(&other));
            assert_eq!(sorted([next(&rx), other.join().unwrap()].into_iter().flatten()), [1, 2]);
        },
    );
}

#[test]
fn a_cancelled_send_passes_its_turn_on() {
    model(one_place, |tx, rx, discards| {
        send(&tx, 1);
        let mut cancelled = tx.send(2);
        assert!((&mut cancelled).now_or_never().is_none());
        let patient = sending(&tx, 3);
        let receiver = spawn(move || [next(&rx), next(&rx)]);
        drop(cancelled);
        assert_eq!((receiver.join().unwrap(), patient.join().unwrap()), ([Some(1), Some(3)], None));
        assert_eq!(*discards.lock().unwrap(), [2]);
    });
}

#[test]
fn a_cancelled_receive_passes_its_turn_on() {
    model(one_place, |tx, rx, _| {
        let mut cancelled = rx.recv();
        assert!((&mut cancelled).now_or_never().is_none());
        let (other, sender) = (rx.clone(), sending(&tx, 1));
        let patient = spawn(move || next(&other));
        drop(cancelled);
        assert_eq!((patient.join().unwrap(), sender.join().unwrap()), (Some(1), None));
    });
}

#[test]
fn a_dropped_permit_wakes_a_sender() {
    model(one_place, |tx, rx, _| {
        let (permit, sender) = (tx.try_reserve().unwrap(), sending(&tx, 1));
        drop(permit);
        assert_eq!((sender.join().unwrap(), next(&rx)), (None, Some(1)));
    });
}

#[test]
fn an_item_is_evicted_or_received_but_not_both() {
    model(
        || one_place().policy(DropOldest::new()),
        |tx, rx, discards| {
            let sender = spawn(move || (1..=3).for_each(|item| assert_eq!(send(&tx, item), None)));
            let received = drain(&rx);
            sender.join().unwrap();
            assert_eq!(received.last(), Some(&3));
            assert_eq!(sorted([received, discards.lock().unwrap().clone()].concat()), [1, 2, 3]);
        },
    );
}

#[test]
fn closing_wakes_both_ends() {
    model(one_place, |tx, rx, _| {
        send(&tx, 1);
        let (sender, receiver) = (sending(&tx, 2), spawn(move || drain(&rx)));
        tx.controller().close();
        let received = receiver.join().unwrap();
        assert_eq!(sorted(received.into_iter().chain(sender.join().unwrap())), [1, 2]);
    });
}

#[test]
fn dropping_the_receiver_accounts_for_every_item() {
    model(one_place, |tx, rx, discards| {
        let senders = [sending(&tx, 1), sending(&tx, 2)];
        drop(rx);
        let returned = senders.map(|sender| sender.join().unwrap()).into_iter().flatten();
        assert_eq!(sorted(returned.chain(discards.lock().unwrap().clone())), [1, 2]);
    });
}

#[test]
fn more_capacity_wakes_a_sender() {
    model(one_place, |tx, _rx, _| {
        send(&tx, 1);
        let sender = sending(&tx, 2);
        tx.controller().set_capacity(2).unwrap();
        assert_eq!(sender.join().unwrap(), None);
    });
}

#[test]
fn less_capacity_loses_no_woken_sender() {
    model(
        || one_place().capacity(2),
        |tx, rx, _| {
            assert_eq!([send(&tx, 1), send(&tx, 2)], [None; 2]);
            let sender = sending(&tx, 3);
            let receiver = spawn(move || [next(&rx), next(&rx), next(&rx)]);
            tx.controller().set_capacity(1).unwrap();
            assert_eq!(receiver.join().unwrap(), [1, 2, 3].map(Some));
            assert_eq!(sender.join().unwrap(), None);
        },
    );
}

#[test]
fn more_workers_wake_a_receiver() {
    model(one_place, |tx, rx, _| {
        send(&tx, 1);
        let _held = block_on(rx.recv());
        send(&tx, 2);
        let other = rx.clone();
        let receiver = spawn(move || next(&other));
        tx.controller().set_workers(2).unwrap();
        assert_eq!(receiver.join().unwrap(), Some(2));
    });
}

#[test]
fn a_shutdown_accounts_for_every_item() {
    model(one_place, |tx, rx, _| {
        send(&tx, 1);
        let (sender, receiver) = (sending(&tx, 2), spawn(move || drain(&rx)));
        let unhandled = block_on(tx.controller().shutdown(Duration::ZERO)).into_unhandled();
        let received = receiver.join().unwrap();
        assert_eq!(tx.monitor().snapshot().counts().handled(), received.len() as u64);
        let fates = received.into_iter().chain(unhandled).chain(sender.join().unwrap());
        assert_eq!(sorted(fates), [1, 2]);
    });
}

#[test]
fn the_last_guard_ends_the_buffer() {
    model(one_place, |tx, rx, _| {
        send(&tx, 1);
        let guard = block_on(rx.recv());
        let threads = [spawn(move || drop(guard)), spawn(move || drop(tx))];
        assert_eq!(block_on(rx.finished()).unwrap().counts().handled(), 1);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn resuming_wakes_a_receiver() {
    model(one_place, |tx, rx, _| {
        tx.controller().pause();
        let (sender, controller) = (sending(&tx, 1), tx.controller());
        let resuming = spawn(move || controller.resume());
        assert_eq!((next(&rx), sender.join().unwrap()), (Some(1), None));
        resuming.join().unwrap();
    });
}

#[test]
fn a_freed_key_wakes_a_receiver() {
    model(
        || Buffer::builder("b").workers(2).key(|_| 0),
        |tx, rx, _| {
            send(&tx, 1);
            let (guard, sender) = (block_on(rx.recv()), sending(&tx, 2));
            let finishing = spawn(move || drop(guard));
            assert_eq!((next(&rx), sender.join().unwrap()), (Some(2), None));
            finishing.join().unwrap();
        },
    );
}

#[test]
fn an_item_that_fails_while_the_buffer_closes_comes_again() {
    let retrying =
        || one_place().workers(2).retry(Retry::new().backoff(Duration::ZERO, Duration::ZERO));
    model(retrying, |tx, rx, _| {
        send(&tx, 1);
        let guard = block_on(rx.recv()).unwrap();
        let threads = [spawn(move || guard.finish(Err::<(), _>("no"))), spawn(move || drop(tx))];
        assert_eq!(drain(&rx), [1]);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn runs_of_items_pass_in_order() {
    model(
        || one_place().capacity(2),
        |tx, rx, _| {
            let sender = spawn(move || block_on(tx.send_many(1..=3)).unwrap());
            let runs = std::iter::from_fn(|| block_on(rx.recv_many(2)).map(|(items, _)| items));
            assert_eq!(runs.flatten().collect::<Vec<_>>(), [1, 2, 3]);
            sender.join().unwrap();
        },
    );
}

#[test]
fn a_tower_call_that_ends_hands_its_slot_to_one_that_waits() {
    use tower::{Layer, ServiceExt, service_fn};
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    let run = move || {
        let layer = Buffer::builder("b").layer().unwrap();
        let echo = layer.layer(service_fn(|n: u8| async move { Ok::<_, ()>(n) }));
        let calls = [1, 2].map(|n| echo.clone().oneshot(n)).map(|call| spawn(|| block_on(call)));
        assert_eq!(calls.map(|call| call.join().unwrap()), [Ok(1), Ok(2)]);
    };
    model.check(move || spawn(run).join().unwrap());
}

/// Starts a pool whose handler notes each item. Each of its tasks is a thread of loom's.
fn start_pool(rx: Receiver<u8>) -> (impl Future<Output = u64>, Discards) {
    let seen = Discards::default();
    let noted = seen.clone();
    let running = rx.run(move |item| {
        noted.lock().unwrap().push(item);
        std::future::ready(())
    });
    let mut running = Box::pin(running.map(|report| report.unwrap().counts().handled()));
    assert!(running.as_mut().now_or_never().is_none());
    (running, seen)
}

#[test]
fn a_pool_serves_a_waiting_sender_and_ends() {
    model_within(2, one_place, |tx, rx, _| {
        let (running, seen) = start_pool(rx);
        (1..=3).for_each(|item| assert_eq!(send(&tx, item), None));
        drop(tx);
        assert_eq!(block_on(running), 3);
        assert_eq!(*seen.lock().unwrap(), [1, 2, 3]);
    });
}

#[test]
fn a_pool_always_has_a_worker_for_a_free_slot() {
    model_within(
        1,
        || one_place().workers(2),
        |tx, rx, _| {
            // The first handler ends only once the second has run beside it.
            let (go, gone) = tokio::sync::oneshot::channel();
            let (go, gone) = (Mutex::new(Some(go)), Mutex::new(Some(gone)));
            let mut running = Box::pin(rx.run(move |item| {
                let (go, gone) = match item {
                    1 => (None, gone.lock().unwrap().take()),
                    _ => (go.lock().unwrap().take(), None),
                };
                go.into_iter().for_each(|go| go.send(()).unwrap());
                futures_util::future::OptionFuture::from(gone).map(drop)
            }));
            assert!(running.as_mut().now_or_never().is_none());
            assert_eq!([send(&tx, 1), send(&tx, 2)], [None; 2]);
            drop(tx);
            assert_eq!(block_on(running).unwrap().counts().handled(), 2);
        },
    );
}

#[test]
fn a_shutdown_accounts_for_every_item_of_a_pool() {
    model_within(2, one_place, |tx, rx, discards| {
        let (running, seen) = start_pool(rx);
        assert_eq!([send(&tx, 1), send(&tx, 2)], [None; 2]);
        let unhandled = block_on(tx.controller().shutdown(Duration::ZERO)).into_unhandled();
        block_on(running);
        // An aborted worker is not waited for, and may still have an item to give up.
        while Arc::strong_count(&seen) > 1 {
            loom::thread::yield_now();
        }
        let fates = [unhandled, seen.lock().unwrap().clone(), discards.lock().unwrap().clone()];
        assert_eq!(sorted(fates.concat()), [1, 2]);
    });
}
