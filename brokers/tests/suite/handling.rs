//! Shared cases: what becomes of a message, by what its handler does.

use std::collections::BTreeSet;
use std::future::ready;
use std::panic::resume_unwind;
use std::time::Duration;

use pushpace::pull::{Decoded, Fetch, Settlement, Source, Verdict};
use pushpace::{ErrorKind, HandlerError};
use tokio::time::sleep;

use crate::host::Host;
use crate::support::*;

pub async fn failures_and_panics_lose_nothing<Q: Queue>() {
    let count = 100 / Q::FEWER;
    let setup = Setup::<Q>::new(count, LONG_LEASE).await;
    let (tried, handled) = (Log::default(), Log::default());
    let log = handled.clone();
    let handler = move |message| {
        let id = Q::id(&message);
        ready(match (id % 5, tried.push(id)) {
            (0, 1 | 2) => Err("not yet"),
            (1, 1) => resume_unwind(Box::new("a bug")),
            _ => Ok(_ = log.push(id)),
        })
    };
    let consumer = setup.consumer(workers(4)).await;
    let report = consumer.run_until(handled.has_all(count), handler).await.unwrap();

    handled.assert_each_once(count);
    assert_eq!(report.counts().handled(), u64::from(count + count / 5 * 3));
    assert_eq!(final_stats(&report).acked(), u64::from(count));
    setup.emptied().await;
}

pub async fn a_message_that_keeps_failing_is_dead_lettered<Q: Queue>() {
    let setup = Setup::<Q>::new(20, LONG_LEASE).await;
    let tried = Log::default();
    let log = tried.clone();
    let handler = move |message| {
        let id = Q::id(&message);
        log.push(id);
        ready(if id == 7 { Err("poison") } else { Ok(()) })
    };
    // With a worker for each message none is handed back, which would count as an attempt.
    let consumer = setup.consumer(workers(20)).await.retry(QUICKLY.attempts(3));
    let monitor = consumer.monitor();
    let settled = async || (stats(&monitor).acked(), stats(&monitor).dead_lettered()) == (19, 1);
    consumer.run_until(until("all are settled", settled), handler).await.unwrap();

    assert_eq!(tried.ids().iter().filter(|&&id| id == 7).count(), 3);
    until("the dead letter is kept", async || setup.queue.dead_ids().await == [7]).await;
    setup.emptied().await;
}

pub async fn a_dead_letter_says_why<Q: Queue>() {
    let setup = Setup::<Q>::new(1, LONG_LEASE).await;
    let source = Q::copying_source(&setup.address).await;
    let consumer = workers(1).pull(source).unwrap().retry(QUICKLY.attempts(2));
    let monitor = consumer.monitor();
    let stop = async {
        until("it is given up", async || stats(&monitor).dead_lettered() == 1).await;
        setup.emptied().await;
    };
    let error = "naïve\r\nNats-Rollup: all\0";
    let report = consumer.run_until(stop, move |_| ready(Err::<(), _>(error))).await.unwrap();

    let [dead] = &setup.queue.dead_letters().await[..] else { panic!("not one dead letter") };
    assert_eq!(dead.body, b"0");
    assert_eq!(dead.headers["pushpace-error"], "naïve  Nats-Rollup: all");
    // With no success beside it, it may be tried more often than its limit.
    assert!(report.counts().handled() >= 2);
    assert_eq!(dead.headers["pushpace-attempts"], report.counts().handled().to_string());
}

/// Gives up the queue's one message, which has [`TRACEPARENT`]. Returns its position.
pub async fn a_trace_is_read_and_kept<Q: Queue>(setup: &Setup<Q>, source: Q::Source) -> String {
    let first = async || Fetch::once(&source, 1).await.unwrap().pop().ok_or("none has come");
    let receipt = once_ok("it comes", first).await.receipt().clone();
    assert_eq!(source.traceparent(&receipt).as_deref(), Some(TRACEPARENT));
    let position = source.position(&receipt).unwrap();
    source.settle(&[Settlement::new(receipt, Verdict::DeadLetter)]).await.unwrap();
    source.close().await.unwrap();
    assert_eq!(setup.queue.dead_letters().await[0].headers["traceparent"], TRACEPARENT);
    position
}

pub async fn a_key_keeps_its_order_through_failures<Q: Queue>() {
    let count = 200 / Q::FEWER;
    let setup = Setup::<Q>::new(count, LONG_LEASE).await;
    let (tried, handled) = (Log::default(), Log::default());
    let log = handled.clone();
    let handler = move |message| {
        let (id, log) = (Q::id(&message), log.clone());
        let fails = tried.push(id) == 1 && id % 7 == 0;
        async move {
            sleep(ms(u64::from(id % 3))).await;
            if fails { Err("not yet") } else { Ok(_ = log.push(id)) }
        }
    };
    let consumer = setup.consumer(workers(4).key(|message| Q::id(message) % 4)).await;
    consumer.run_until(handled.has_all(count), handler).await.unwrap();

    handled.assert_each_once(count);
    for key in 0..4 {
        let ids: Vec<_> = handled.ids().into_iter().filter(|id| id % 4 == key).collect();
        assert!(ids.is_sorted(), "{ids:?}");
    }
}

pub async fn a_snapshot_shows_backlog_and_lag<Q: Queue>() {
    const AGE: Duration = ms(1500);
    let count = 400 / Q::FEWER;
    let setup = Setup::<Q>::new(count, LONG_LEASE).await;
    sleep(AGE).await;
    let (gate, handled) = (Gate::default(), Log::default());
    let consumer = setup.consumer(workers(2)).await;
    let monitor = consumer.monitor();
    let watch = async {
        let is_behind = |backlog| (2..=10).contains(&u64::from(count).saturating_sub(backlog));
        until("it is behind", async || stats(&monitor).backlog().is_some_and(is_behind)).await;
        let lag = stats(&monitor).lag().unwrap();
        assert!((AGE..Duration::from_secs(200)).contains(&lag), "{lag:?}");
        gate.open();
        handled.has_all(count).await;
        let state = || (stats(&monitor).backlog(), stats(&monitor).lag());
        until("it has caught up", async || state() == (Some(0), Some(Duration::ZERO))).await;
    };
    let closed = gate.clone();
    let handler = handled.handler_with::<Q, _>(move |_| closed.pass_if(true));
    consumer.run_until(watch, handler).await.unwrap();
}

pub async fn deleting_the_queue_ends_the_consumer_with_an_error<Q: Deletable>() {
    let setup = Setup::<Q>::new(5, LONG_LEASE).await;
    let handled = Log::default();
    let consumer = setup.consumer(workers(2)).await;
    let delete = async {
        setup.finished(&handled, 5).await;
        setup.queue.delete().await;
    };
    let (result, ()) = tokio::join!(consumer.run(handled.handler::<Q>(ms(1))), delete);

    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Source);
    assert!(error.to_string().contains(&setup.address.name), "{error}");
}

/// A queue and a source with every setting, the server's and ours, at its default.
pub trait Plain: Queue {
    /// Creates the queue, and no place for its dead letters.
    async fn declare_plain(&self);
    async fn plain_source(address: &Address) -> Self::Source;
    async fn keep_dead_letters(source: Self::Source) -> Self::Source;
    /// All that are in the place which `keep_dead_letters` made.
    async fn kept_ids(&self) -> Vec<u32>;
}

impl<Q: Plain> Setup<Q> {
    /// A new queue with the server's default settings, that holds the messages `0..messages`.
    pub async fn plain(messages: u32) -> Self {
        let host = Q::Host::shared(Q::BROKER).await;
        let address = Address::new(host.url(), LONG_LEASE);
        let queue = Q::attach(&address).await;
        queue.declare_plain().await;
        queue.publish(0..messages).await;
        Self { queue, address, host }
    }
}

const MIXED: u32 = 1015;

/// Two on their own, and a run of 1,000.
fn is_bad(id: u32) -> bool {
    matches!(id, 3 | 6 | 10..1010)
}

fn decode<Q: Queue>(message: Message<Q>) -> Result<u32, &'static str> {
    Some(Q::id(&message)).filter(|&id| !is_bad(id) || id % 2 == 1).ok_or("not an order")
}

fn store(id: u32, stored: &Log) -> Result<(), HandlerError> {
    if is_bad(id) {
        return Err(HandlerError::permanent("a bad order"));
    }
    stored.push(id);
    Ok(())
}

/// Waits until the consumer is well into the run, and then for as long as it keeps up its pace.
async fn until_it_slows(seen: &Log) {
    seen.reaches(15).await;
    let (distinct, mut before) = (|| BTreeSet::from_iter(seen.ids()).len(), 0);
    while distinct() >= before + 10 {
        before = distinct();
        sleep(ms(2000)).await;
    }
}

/// Each message has been stored, or is among the `kept`, or comes to a mended consumer.
async fn assert_none_is_lost<Q: Plain>(setup: &Setup<Q>, stored: &Log, kept: Vec<u32>) {
    kept.into_iter().for_each(|id| _ = stored.push(id));
    let mended = workers(8).pull(Q::plain_source(&setup.address).await).unwrap();
    mended.run_until(stored.has_all(MIXED), stored.handler::<Q>(ms(0))).await.unwrap();
}

pub async fn bad_messages_with_no_place_to_go_stay_at_the_broker<Q: Plain>() {
    let setup = Setup::<Q>::plain(MIXED).await;
    let decoded = Decoded::new(Q::plain_source(&setup.address).await, decode::<Q>);
    let refusal = match workers(4).pull(decoded) {
        Ok(consumer) => {
            consumer.run_until(sleep(ms(5000)), |_| ready(())).await.unwrap_err().to_string()
        }
        Err(error) => error.to_string(),
    };
    for remedy in ["keep_dead_letters", "discard_dead_letters"] {
        assert!(refusal.contains(remedy), "{refusal}");
    }

    let (seen, stored) = (Log::default(), Log::default());
    let logs = (seen.clone(), stored.clone());
    let handler = move |message| {
        logs.0.push(Q::id(&message));
        ready(store(Q::id(&message), &logs.1))
    };
    let consumer = workers(4).pull(Q::plain_source(&setup.address).await).unwrap();
    let report = consumer.run_until(until_it_slows(&seen), handler).await.unwrap();
    assert_eq!(final_stats(&report).dead_lettered(), 0);
    assert_none_is_lost(&setup, &stored, Vec::new()).await;
}

pub async fn bad_messages_are_kept_in_the_place_that_the_source_makes<Q: Plain>() {
    let setup = Setup::<Q>::plain(MIXED).await;
    // Every start of every replica makes this call.
    drop(Q::keep_dead_letters(Q::plain_source(&setup.address).await).await);
    let source = Q::keep_dead_letters(Q::plain_source(&setup.address).await).await;
    let (seen, stored) = (Log::default(), Log::default());
    let logs = (seen.clone(), stored.clone());
    let source = Decoded::new(source, move |message| {
        logs.0.push(Q::id(&message));
        decode::<Q>(message)
    });
    let consumer = workers(4).pull(source).unwrap();
    let monitor = consumer.monitor();
    let stop = async {
        until("some are given up", async || stats(&monitor).dead_lettered() >= 10).await;
        until_it_slows(&seen).await;
    };
    let report = consumer.run_until(stop, move |id| ready(store(id, &logs.1))).await.unwrap();

    let kept = setup.queue.kept_ids().await;
    assert!(kept.iter().all(|&id| is_bad(id)), "{kept:?}");
    assert!(kept.len() as u64 >= final_stats(&report).dead_lettered(), "{kept:?}");
    assert_none_is_lost(&setup, &stored, kept).await;
}
