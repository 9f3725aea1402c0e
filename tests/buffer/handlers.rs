//! Handlers that fail.

use futures::stream;
use pushpace::{Buffer, DiscardReason, ErrorKind, Outcome};
use tokio::time::sleep;

use crate::support::*;

async fn misbehave(item: u64) -> Result<(), String> {
    match item {
        1 => Err("bad order".into()),
        2 => std::panic::resume_unwind(Box::new("boom")),
        3 => std::future::pending().await,
        _ => {
            sleep(ms(10)).await;
            Ok(())
        }
    }
}

#[tokio::test(start_paused = true)]
async fn errors_panics_and_timeouts_are_outcomes() {
    let failures = Log::new();
    let log = failures.clone();
    let builder = Buffer::builder("b")
        .handler_timeout(secs(1))
        .on_failure(move |failure| log.push(failure.to_string()));
    let report = builder.consume(stream::iter(0..5), misbehave).await.unwrap();
    let outcomes = [Outcome::Ok, Outcome::Failed, Outcome::Panicked, Outcome::TimedOut];
    assert_eq!(outcomes.map(|outcome| report.counts().handled_with(outcome)), [2, 1, 1, 1]);
    assert_eq!(
        failures.take(),
        [
            "a handler failed: bad order",
            "a handler panicked: boom",
            "a handler ran for more than 1s"
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn a_panic_before_the_future_exists_is_caught_too() {
    let handler = |item: u8| {
        if item == 0 {
            std::panic::resume_unwind(Box::new("early"));
        }
        async {}
    };
    let lost = Buffer::builder("b").consume(stream::iter(0..2), handler).await.unwrap_err();
    let report = lost.report().unwrap();
    assert_eq!(
        [Outcome::Ok, Outcome::Panicked].map(|outcome| report.counts().handled_with(outcome)),
        [1, 1]
    );
}

#[tokio::test(start_paused = true)]
async fn a_fatal_failure_lets_running_handlers_finish_and_discards_the_rest() {
    let (tx, rx, discards) = build(Buffer::builder("orders").workers(2).stop_on_failure(true));
    fill(&tx, [0, 1, 4, 5]);
    let error = rx.run(misbehave).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Handler);
    assert_eq!(error.to_string(), "buffer \"orders\" stopped: a handler failed: bad order");
    assert_eq!(error.report().unwrap().counts().handled_with(Outcome::Ok), 1);
    assert_eq!(discards.take(), [(4, DiscardReason::Closed), (5, DiscardReason::Closed)]);
}

#[test]
fn a_guard_dropped_in_a_panic_counts_as_one() {
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    fill(&tx, [1]);
    let panicking = std::thread::spawn(move || {
        let _guard = rx.blocking_recv();
        std::panic::resume_unwind(Box::new("boom"));
    });
    assert!(panicking.join().is_err());
    assert_eq!(tx.monitor().snapshot().counts().handled_with(Outcome::Panicked), 1);
}
