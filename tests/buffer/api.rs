//! The shape of the public interface.

use std::time::Duration;

use futures::{SinkExt, StreamExt, stream};
use pushpace::policy::{Pace, Pushback, Reject};
use pushpace::*;
use tokio::time::{Instant, sleep};

use crate::support::*;

/// Neither `Sync` nor `Unpin`, to show that the handles ask for neither.
struct Awkward(#[allow(dead_code)] std::cell::Cell<std::marker::PhantomPinned>);

#[tokio::test]
async fn public_types_and_futures_keep_their_auto_traits() {
    fn handle<T: Send + Sync + Unpin>() {}
    fn sendable<T: Send>(_: T) {}
    fn movable<T: Send + Unpin>(_: T) {}
    handle::<(
        Sender<Awkward>,
        Receiver<Awkward>,
        Controller<Awkward>,
        Permit<Awkward>,
        Slot<Awkward>,
    )>();
    handle::<(Monitor, Flow, Snapshot, Report, Error, ConfigError, Failure, Counts, Sent, Target)>(
    );
    handle::<(Guard<u8>, SendError<u8>, Shutdown<u8>, pipe::FanOut<Awkward>)>();
    handle::<(forecast::Forecast, measure::Load, model::SteadyState, model::ModelError, sim::Run)>(
    );
    handle::<(tower::BufferLayer<Awkward>, tower::Overloaded, pull::SourceError, record::Recorder)>(
    );

    let item = || Awkward(Default::default());
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    movable((tx.send(item()), tx.reserve(), rx.recv()));
    sendable((
        tx.send_timeout(item(), ms(1)),
        tx.closed(),
        rx.finished(),
        tx.controller().shutdown(ms(1)),
    ));
    sendable((tx.send_stream(stream::empty()), tx.monitor().window_changed(0)));
    sendable(Buffer::builder("b").consume(stream::iter([item()]), |_| async {}));
    sendable(rx.run(|_| async {}));
    assert_eq!(tx.monitor().snapshot().counts().discarded_for(DiscardReason::Cancelled), 2);
}

#[tokio::test(start_paused = true)]
async fn consume_handles_a_stream_with_all_its_workers() {
    let start = Instant::now();
    let builder = Buffer::builder("orders").workers(8).policy(Pace::new().target(ms(250)));
    let report = builder.consume(stream::iter(0..80), |_| sleep(ms(100))).await.unwrap();
    assert_eq!((report.counts().handled_with(Outcome::Ok), start.elapsed()), (80, secs(1)));
    assert_eq!(report.throughput(), Some(80.0));
}

#[tokio::test(start_paused = true)]
async fn a_streams_error_ends_it_after_what_came_before() {
    let items = stream::iter([Ok(1), Ok(2), Err(std::io::Error::other("cable cut")), Ok(3)]);
    let error = Buffer::builder("orders").try_consume(items, |_| sleep(ms(5))).await.unwrap_err();
    assert_eq!(error.to_string(), "buffer \"orders\" closed: its source failed: cable cut");
    assert!(error.get_ref().unwrap().is::<std::io::Error>());
    assert_eq!((error.kind(), error.report().unwrap().counts().handled()), (ErrorKind::Source, 2));
}

#[tokio::test(start_paused = true)]
async fn what_a_stream_cannot_take_back_goes_to_the_hook() {
    let (tx, rx, discards) = build(Buffer::builder("b").capacity(2).policy(Reject::new()));
    tx.send_stream(stream::iter(0..3)).await.unwrap();
    let mut sink = tx.into_sink();
    sink.send(3).await.unwrap();
    sink.close().await.unwrap();
    assert_eq!(discards.take(), [(2, DiscardReason::Full), (3, DiscardReason::Full)]);
    assert_eq!(rx.monitor().snapshot().counts().returned(), 0);
    assert_eq!(rx.map(Guard::into_inner).collect::<Vec<_>>().await, [0, 1]);
}

#[tokio::test(start_paused = true)]
async fn the_stream_driver_and_the_sink_obey_the_pushback() {
    let (tx, _rx) =
        Buffer::builder("b").capacity(10).pushback(Pushback::linear(ms(100))).build().unwrap();
    let start = Instant::now();
    tx.send_stream(stream::iter(0..3)).await.unwrap();
    assert_eq!(start.elapsed(), ms(10 + 20 + 30));
    assert_eq!(tx.try_send(3).unwrap().pushback(), ms(40));
    let mut sink = tx.into_sink();
    sink.send_all(&mut stream::iter([Ok(4), Ok(5)])).await.unwrap();
    assert_eq!(start.elapsed(), ms(60 + 50));
}

#[tokio::test(start_paused = true)]
async fn guards_hold_slots_and_time_the_service() {
    let (tx, rx) = Buffer::builder("b").workers(2).build().unwrap();
    fill(&tx, 0..4);
    let (first, second) = (rx.recv().await.unwrap(), rx.recv().await.unwrap());
    assert!(rx.try_recv().is_none());
    sleep(ms(30)).await;
    first.finish(Err::<(), _>("no"));
    drop((second, tx));
    rx.recv().await.unwrap().abandon();
    let (item, slot) = rx.recv().await.unwrap().into_parts();
    assert!(item == 3 && rx.recv().await.is_none());
    sleep(ms(30)).await;
    drop(slot);
    let report = rx.finished().await.unwrap();
    let outcomes = [Outcome::Ok, Outcome::Failed, Outcome::Abandoned];
    assert_eq!(outcomes.map(|outcome| report.counts().handled_with(outcome)), [2, 1, 1]);
    assert_eq!(report.latencies().service_time().mean(), Some(ms(30)));
}

#[tokio::test(start_paused = true)]
async fn origins_count_towards_end_to_end_time_alone() {
    let (tx, rx) = Buffer::builder("b").origin(|age: &Duration| *age).build().unwrap();
    fill(&tx, [secs(3)]);
    drop(tx);
    let report = rx.run(|_| sleep(secs(1))).await.unwrap();
    assert_eq!(report.latencies().system_time().max(), Some(secs(1)));
    assert_eq!(report.latencies().end_to_end_time().max(), Some(secs(4)));
}

#[tokio::test(start_paused = true)]
async fn a_printed_snapshot_shows_predicted_beside_observed() {
    let (tx, rx) = Buffer::builder("or\x1bders").workers(2).target(ms(100)).build().unwrap();
    serve(rx);
    send_steadily(&tx, 300, ms(10), ms(15)).await;
    let text = tx.monitor().snapshot().to_string();
    for part in [
        "\"or\\u{1b}ders\": block, 2 workers",
        "300 offered",
        "system     mean 15.0ms",
        "next item  wait ",
        "M/M/c/K",
        "healthy",
    ] {
        assert!(text.contains(part), "no {part:?} in\n{text}");
    }
}
