//! Dead letters are counted and replayed.

use std::future::ready;
use std::time::{Duration, UNIX_EPOCH};

use pushpace::pull::*;
use pushpace::{Buffer, HandlerError};
use tokio::time::{Instant, sleep, timeout};

use crate::rigged::*;
use crate::support::*;

/// Publishes these messages and dead-letters them: the even ones as "even", the rest as "odd".
async fn bury(queue: &Queue, ids: impl IntoIterator<Item = u32>) {
    ids.into_iter().for_each(|id| queue.publish(id));
    while queue.unsettled() > 0 {
        let give_up = |one: &Delivery<u32, _>| {
            let error = if one.message() % 2 == 0 { "bad: even" } else { "bad: odd" };
            Settlement::new(*one.receipt(), Verdict::DeadLetter).with_error(error, 5)
        };
        let deliveries = Fetch::once(queue, 1000).await.unwrap();
        queue.settle(&Vec::from_iter(deliveries.iter().map(give_up))).await.unwrap();
    }
}

async fn buried(letters: u32) -> Queue {
    let queue = backlog(0);
    bury(&queue, 0..letters).await;
    queue
}

/// The letters that a replay handles, each in this time.
async fn replay_slowly(queue: &Queue, which: Replay, each: Duration) -> Vec<DeadLetter<u32>> {
    let (handled, letters) = (Log::new(), queue.replay(which).await.unwrap());
    let log = handled.clone();
    let running = Buffer::builder("replay").pull(letters).unwrap().run(move |letter| {
        log.push(letter);
        sleep(each)
    });
    timeout(secs(7200), running).await.expect("it ends by itself").unwrap();
    handled.take()
}

async fn replay(queue: &Queue, which: Replay) -> Vec<u32> {
    replay_slowly(queue, which, ms(1)).await.into_iter().map(DeadLetter::into_message).collect()
}

#[tokio::test(start_paused = true)]
async fn a_count_goes_by_error_and_consumes_nothing() {
    let queue = buried(3001).await;
    for _ in 0..10 {
        let counts = queue.count_dead_letters(Replay::all()).await.unwrap();
        assert_eq!(counts.by_error(), [(Some("bad: even"), 1501), (Some("bad: odd"), 1500)]);
    }
    let odd = queue.count_dead_letters(Replay::all().error_contains("odd")).await.unwrap();
    assert_eq!((odd.total(), queue.dead_letters().len()), (1500, 3001));

    // Nor have the counts spent the letters' attempts.
    let letters = queue.replay(Replay::all()).await.unwrap();
    let consumer = Buffer::builder("replay").pull(letters).unwrap().max_deliveries(3);
    consumer.run(|_| async { assert_eq!(pushpace::attempt(), 1) }).await.unwrap();
    assert_eq!(queue.count_dead_letters(Replay::all()).await.unwrap().total(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_count_that_takes_many_leases_sees_each_letter_once() {
    let queue = buried(20_000).await;
    let count = |round_trip| {
        let queue = queue.clone().round_trip(round_trip);
        timeout(secs(600), async move { queue.count_dead_letters(Replay::all()).await })
    };
    assert_eq!(count(secs(4)).await.unwrap().unwrap().total(), 20_000);
    // No lease outlasts calls as slow as these, which must end in an error and not in a loop.
    assert!(count(secs(16)).await.unwrap().unwrap_err().is_fatal());
}

#[tokio::test(start_paused = true)]
async fn a_letter_has_its_error_attempts_position_and_times() {
    let queue = Queue::from_iter([7, 8]);
    sleep(secs(100)).await;
    let store = |id| ready(if id == 8 { Err(HandlerError::permanent("bad row")) } else { Ok(()) });
    let consumer = Buffer::builder("b").pull(queue.clone()).unwrap();
    consumer.run_until(queue.drained(), store).await.unwrap();
    let [letter] = &replay_slowly(&queue, Replay::all(), ms(1)).await[..] else { panic!() };
    assert_eq!((**letter, letter.error(), letter.attempts()), (8, Some("bad row"), 1));
    assert_eq!(letter.position(), Some("memory@1"));
    let age = letter.given_up_at().unwrap().duration_since(letter.published_at().unwrap());
    assert_near(age.unwrap(), secs(100), 0.01);
}

#[tokio::test(start_paused = true)]
async fn a_filter_by_error_leaves_the_rest_in_order_however_long_the_replay_takes() {
    let queue = buried(40).await;
    let odd = replay_slowly(&queue, Replay::all().error_contains("odd"), secs(100)).await;
    assert_eq!(Vec::from_iter(odd.iter().map(|it| **it)), Vec::from_iter((1..40).step_by(2)));
    assert!(
        replay(&queue, Replay::all().error_contains("bad").error_contains("x")).await.is_empty()
    );
    let start = Instant::now();
    assert_eq!(replay(&queue, Replay::all()).await, Vec::from_iter((0..40).step_by(2)));
    assert!(start.elapsed() < secs(5), "they were handed back, and did not wait out a lease");
}

#[tokio::test(start_paused = true)]
async fn a_filter_by_time_includes_its_start_and_not_its_end() {
    let queue = Queue::new();
    for hour in 0..5 {
        bury(&queue, [hour]).await;
        sleep(secs(3600)).await;
    }
    let probe = replay_slowly(&queue, Replay::all().error_contains("odd"), ms(1)).await;
    let hour = |hour: u64| probe[0].given_up_at().unwrap() + secs(3600 * hour) - secs(3600);
    assert_eq!(replay(&queue, Replay::all().since(hour(2)).until(hour(4))).await, [2]);
    assert_eq!(queue.dead_letters(), [0, 4]);
    assert!(!Replay::all().until(hour(4)).matches(&DeadLetter::new("of unknown time")));
}

#[tokio::test(start_paused = true)]
async fn after_a_crash_a_replay_resumes_and_waits_for_the_letters_that_were_held() {
    for crash_at in [150, 1000, 1950] {
        let queue = buried(20).await;
        timeout(ms(crash_at), replay_slowly(&queue, Replay::all(), ms(100))).await.unwrap_err();
        let left = queue.dead_letters();
        assert!((1..=20 - crash_at.saturating_sub(200) as usize / 100).contains(&left.len()));
        let mut resumed = replay(&queue, Replay::all()).await;
        resumed.sort();
        assert_eq!((resumed, queue.dead_letters()), (left, vec![]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_replay_ends_at_the_letters_that_were_there_while_new_ones_keep_coming() {
    let queue = buried(10).await;
    let burying = async {
        for id in 10..100_000 {
            sleep(ms(200)).await;
            bury(&queue, [id]).await;
        }
    };
    let replayed = tokio::select! {
        replayed = replay_slowly(&queue, Replay::all(), secs(1)) => replayed,
        () = burying => panic!("it did not end"),
    };
    assert_eq!(Vec::from_iter(replayed.iter().map(|it| **it)), Vec::from_iter(0..10));
    assert!(queue.dead_letters().len() > 30 && queue.dead_letters()[0] == 10);
}

#[tokio::test(start_paused = true)]
async fn a_letter_that_fails_again_does_not_loop_and_keeps_its_first_time_and_position() {
    let (queue, calls) = (buried(6).await, Log::new());
    for round in 0..3 {
        sleep(secs(1000)).await;
        let (letters, log) = (queue.replay(Replay::all()).await.unwrap(), calls.clone());
        let store = move |letter: DeadLetter<u32>| {
            let is_bad = *letter == 4;
            is_bad.then(|| log.push(letter));
            ready(if is_bad { Err(HandlerError::permanent(format!("in {round}"))) } else { Ok(()) })
        };
        let running = Buffer::builder("replay").pull(letters).unwrap().run(store);
        timeout(secs(10), running).await.unwrap().unwrap();
        assert_eq!(queue.dead_letters(), [4]);
    }
    let calls = calls.take();
    let errors = Vec::from_iter(calls.iter().filter_map(DeadLetter::error));
    assert_eq!(errors, ["bad: even", "in 0", "in 1"]);
    assert_eq!(calls[2].published_at().unwrap(), calls[0].published_at().unwrap());
    assert_eq!(calls[2].position(), Some("memory@4"));
    assert!(calls[2].given_up_at() > calls[1].given_up_at());
}

#[tokio::test(start_paused = true)]
async fn a_replay_rides_out_an_outage_of_the_broker() {
    let queue = buried(50).await;
    let outage = async {
        sleep(secs(2)).await;
        queue.set_reachable(false);
        assert!(queue.count_dead_letters(Replay::all()).await.is_err());
        sleep(secs(300)).await;
        queue.set_reachable(true);
    };
    tokio::join!(replay_slowly(&queue, Replay::all().error_contains("odd"), ms(200)), outage);
    assert_eq!(queue.dead_letters(), Vec::from_iter((0..50).step_by(2)));
}

#[tokio::test(start_paused = true)]
async fn a_count_beside_a_reader_that_holds_letters_fails_and_does_not_hang() {
    let queue = buried(4).await;
    let counting = async {
        sleep(secs(5)).await;
        queue.count_dead_letters(Replay::all()).await.unwrap_err().to_string()
    };
    let (_, error) = tokio::join!(replay_slowly(&queue, Replay::all(), secs(500)), counting);
    assert!(error.contains("another reader"), "{error}");
}

/// A log whose every letter was there at the start. Acknowledging only moves its reader on.
struct Journal {
    reader: Queue,
    deleted: Log<Verdict>,
}

impl DeadLetterPlace for Journal {
    type Source = Queue;
    type Message = u32;

    fn source(&self) -> &Queue {
        &self.reader
    }

    fn open(&self, id: u32, _: &<Queue as Source>::Receipt) -> DeadLetter<u32> {
        DeadLetter::new(id).with_error(format!("row {id}"))
    }

    fn is_new(&self, _: &<Queue as Source>::Receipt) -> bool {
        false
    }

    async fn is_exhausted(&self, _: u64) -> Result<bool, SourceError> {
        Ok(self.reader.unsettled() == 0)
    }

    fn is_log(&self) -> bool {
        true
    }

    async fn settle(
        &self,
        batch: &[Settlement<<Queue as Source>::Receipt>],
    ) -> Result<(), SourceError> {
        batch.iter().for_each(|one| self.deleted.push(one.verdict()));
        self.reader.settle(batch).await
    }
}

#[tokio::test(start_paused = true)]
async fn in_a_log_unwanted_letters_are_passed_over_and_only_replayed_ones_are_deleted() {
    let deleted = Log::new();
    // The reader could not hold all the unwanted ones.
    let reader = || backlog(100).with_terms(TERMS.max_unsettled(10));
    let journal = || Journal { reader: reader(), deleted: deleted.clone() };
    let sevens = Replay::all().error_contains("7");
    assert_eq!(Replayed::count(journal(), sevens.clone()).await.unwrap().total(), 19);
    let consumer = Buffer::builder("replay").pull(Replayed::new(journal(), sevens)).unwrap();
    assert_eq!(consumer.run(|_| ready(())).await.unwrap().counts().handled(), 19);
    assert_eq!(deleted.take(), [Verdict::Ack; 19]);
}

#[test]
fn a_filters_name_never_changes() {
    let (all, time) = (Replay::all, UNIX_EPOCH + secs(1));
    assert_eq!(all().name(), "all");
    assert_eq!(all().error_contains("a").since(time).name(), "d73251c10945403a");
    assert_ne!(all().since(time).name(), all().until(time).name());
}
