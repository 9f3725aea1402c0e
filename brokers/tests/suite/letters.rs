//! Shared cases: dead letters are counted and replayed, where a replay takes them out of their place.

use std::future::{pending, ready};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use pushpace::HandlerError;
use pushpace::pull::{DeadLetter, DeadLetterCounts, Replay, Source};
use tokio::time::sleep;

use crate::handling::Plain;
use crate::support::*;

pub trait Replays: Plain<Source: Source<Message: Clone>> {
    type Letters: Source<Message = Letter<Self>>;

    async fn replay(source: &Self::Source, replay: Replay) -> Self::Letters;
    async fn count(source: &Self::Source, replay: Replay) -> DeadLetterCounts;
    fn with_short_lease(source: Self::Source) -> Self::Source {
        source
    }
    /// As release 0.1 wrote it, with the error "old" and 3 attempts.
    async fn store_first_release_copy(&self, id: u32);
    fn has_our_headers(message: &Message<Self>) -> bool;
}

type Letter<Q> = DeadLetter<Message<Q>>;

/// Runs a replay to its end, and returns the letters that its handler was given.
pub async fn replay_all<Q: Replays>(
    source: &Q::Source,
    replay: Replay,
    outcome: fn(u32) -> Result<(), &'static str>,
) -> Vec<Letter<Q>> {
    let letters = Arc::new(Mutex::new(Vec::new()));
    let seen = letters.clone();
    let handler = move |letter: Letter<Q>| {
        let id = Q::id(&letter);
        seen.lock().push(letter);
        ready(outcome(id).map_err(HandlerError::permanent))
    };
    workers(1).pull(Q::replay(source, replay).await).unwrap().run(handler).await.unwrap();
    std::mem::take(&mut letters.lock())
}

fn ids<Q: Queue>(letters: &[Letter<Q>]) -> Vec<u32> {
    let mut ids = Vec::from_iter(letters.iter().map(|letter| Q::id(letter)));
    ids.sort_unstable();
    ids
}

async fn keeping<Q: Replays>(address: &Address) -> Q::Source {
    Q::with_short_lease(Q::keep_dead_letters(Q::plain_source(address).await).await)
}

/// Gives up all that the queue holds, with the error "even" or "odd".
async fn give_up<Q: Replays>(setup: &Setup<Q>, count: u32) {
    let consumer = workers(1).pull(keeping::<Q>(&setup.address).await).unwrap();
    let monitor = consumer.monitor();
    let stop =
        until("all are given up", async || stats(&monitor).dead_lettered() == u64::from(count));
    let handler = |message| {
        let error = ["even", "odd"][Q::id(&message) as usize % 2];
        ready(Err::<(), _>(HandlerError::permanent(error)))
    };
    consumer.run_until(stop, handler).await.unwrap();
}

pub async fn dead_letters_are_counted_filtered_and_replayed<Q: Replays>() {
    // Some brokers stamp a message in whole seconds.
    let began = SystemTime::now() - Duration::from_secs(1);
    let setup = Setup::<Q>::plain(12).await;
    let published = SystemTime::now();
    give_up(&setup, 12).await;
    sleep(ms(10)).await;
    let given_up = SystemTime::now();
    let source = keeping::<Q>(&setup.address).await;
    let counts = Q::count(&source, Replay::all()).await;
    assert_eq!(counts.by_error(), [(Some("even"), 6), (Some("odd"), 6)]);

    let fails_again = |id| if id == 4 { Err("again") } else { Ok(()) };
    let evens = replay_all::<Q>(&source, Replay::all().error_contains("even"), fails_again).await;
    assert_eq!(ids::<Q>(&evens), [0, 2, 4, 6, 8, 10]);
    for letter in &evens {
        assert_eq!((letter.error(), letter.attempts()), (Some("even"), 1));
        assert!((began..=published).contains(&letter.published_at().unwrap()));
        assert!((published - ms(1)..given_up).contains(&letter.given_up_at().unwrap()));
        assert!(!Q::has_our_headers(letter));
    }
    let counts = Q::count(&source, Replay::all().until(given_up)).await;
    assert_eq!(counts.by_error(), [(Some("odd"), 6)]);

    let rest = replay_all::<Q>(&source, Replay::all(), |_| Ok(())).await;
    assert_eq!(ids::<Q>(&rest), [1, 3, 4, 5, 7, 9, 11]);
    let [first, second] = [&evens, &rest].map(|all| all.iter().find(|it| Q::id(it) == 4).unwrap());
    assert_eq!((second.error(), second.given_up_at() >= Some(given_up)), (Some("again"), true));
    assert_eq!(
        (second.published_at(), second.position()),
        (first.published_at(), first.position())
    );
    assert!(setup.queue.kept_ids().await.is_empty());
}

pub async fn a_replay_goes_on_after_a_crash<Q: Replays>() {
    let setup = Setup::<Q>::plain(20).await;
    give_up(&setup, 20).await;
    let (source, handled) = (keeping::<Q>(&setup.address).await, Log::default());
    let consumer = workers(2).pull(Q::replay(&source, Replay::all()).await).unwrap();
    let (monitor, started, log) = (consumer.monitor(), Log::default(), handled.clone());
    let handler = move |letter: Letter<Q>| {
        let (hangs, log) = (started.push(0) > 8, log.clone());
        async move {
            if hangs {
                pending::<()>().await;
            }
            log.push(Q::id(&letter));
        }
    };
    let crash = async {
        until("eight are settled", async || stats(&monitor).acked() == 8).await;
        sleep(ms(1000)).await;
    };
    tokio::select! {
        _ = consumer.run(handler) => panic!("it ended with letters unhandled"),
        () = crash => {}
    }
    // The broker needs a moment to notice.
    sleep(ms(1000)).await;

    let rest = replay_all::<Q>(&source, Replay::all(), |_| Ok(())).await;
    ids::<Q>(&rest).into_iter().for_each(|id| _ = handled.push(id));
    handled.assert_each_once(20);
}

pub async fn copies_of_the_first_release_are_replayed<Q: Replays>() {
    let setup = Setup::<Q>::plain(0).await;
    let source = keeping::<Q>(&setup.address).await;
    setup.queue.store_first_release_copy(7).await;
    let stored = SystemTime::now() - Duration::from_secs(3600);
    for (error, attempts, outcome) in
        [("old", 3, (|_| Err("new")) as fn(_) -> _), ("new", 1, |_| Ok(()))]
    {
        sleep(ms(10)).await;
        let letters = replay_all::<Q>(&source, Replay::all(), outcome).await;
        let [letter] = &letters[..] else { panic!("not one letter") };
        assert_eq!((Q::id(letter), letter.error(), letter.attempts()), (7, Some(error), attempts));
        // The time of a copy must never pass for that of its original.
        assert!(letter.published_at() < Some(stored) && !Q::has_our_headers(letter));
    }
    assert!(setup.queue.kept_ids().await.is_empty());
}
