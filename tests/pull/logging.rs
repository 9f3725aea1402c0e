//! What is logged with no settings, by consumers of brokers and of streams.

use std::collections::BTreeMap;
use std::fmt::{self, Debug, Display};
use std::future::ready;
use std::sync::Arc;

use futures::stream;
use parking_lot::Mutex;
use pushpace::policy::DropOldest;
use pushpace::pull::*;
use pushpace::{Buffer, HandlerError};
use tokio::time::sleep;
use tracing::field::{Field, Visit};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::Registry;

use crate::rigged::*;
use crate::support::*;

#[derive(Clone, Debug, Default)]
struct Line(BTreeMap<&'static str, String>);

impl Line {
    fn get(&self, field: &str) -> &str {
        self.0.get(field).map_or("", String::as_str)
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name(), value.to_owned());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<Line>>>);

impl Layer<Registry> for Lines {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, Registry>) {
        let mut line = Line::default();
        event.record(&mut line);
        self.0.lock().push(line);
    }
}

impl Lines {
    fn start() -> (Self, impl Sized) {
        // With a single subscriber, `tracing` would let a test that has none switch an event off.
        let second = tracing::Dispatch::new(Registry::default());
        let lines = Self::default();
        (lines.clone(), (tracing::subscriber::set_default(Registry::default().with(lines)), second))
    }

    fn saying(&self, words: &str) -> Vec<Line> {
        self.0.lock().iter().filter(|line| line.get("message").contains(words)).cloned().collect()
    }

    /// How many events those lines stand for.
    fn events(&self, words: &str) -> u64 {
        self.saying(words).iter().map(|line| line.get("repeats").parse().unwrap_or(1)).sum()
    }
}

#[derive(Debug)]
struct Wrapped(std::io::Error);

impl Display for Wrapped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("db error")
    }
}

impl std::error::Error for Wrapped {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}

fn wrapped(cause: &str) -> Wrapped {
    Wrapped(std::io::Error::other(cause))
}

#[tokio::test(start_paused = true)]
async fn a_failure_and_its_dead_letter_name_the_buffer_the_position_and_every_cause() {
    let ((lines, _listening), queue) = (Lines::start(), backlog(10));
    let consumer = Buffer::builder("orders").pull(queue.clone()).unwrap();
    let store =
        |id| ready(if id == 7 { Err(wrapped("null\nin \x1b[2Jid\u{202e}")) } else { Ok(()) });
    consumer.retry(Retry::new().attempts(2)).run_until(queue.drained(), store).await.unwrap();
    let (failures, dead) = (lines.saying("handler failed"), lines.saying("dead-lettered"));
    assert_eq!((failures[0].get("attempt"), dead.len(), dead[0].get("attempt")), ("1", 1, "2"));
    for line in [&failures[0], &dead[0]] {
        assert_eq!((line.get("buffer"), line.get("position")), ("orders", "memory@7"));
        assert_eq!(line.get("error"), r"db error: null\nin \u{1b}[2Jid\u{202e}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_message_that_is_destroyed_has_a_line_with_its_position() {
    let (lines, _listening) = Lines::start();
    let queue = backlog(300).with_terms(TERMS.dead_letters(DeadLetters::Discarded));
    let consumer = Buffer::builder("b").pull(Decoded::new(queue.clone(), u8::try_from)).unwrap();
    consumer.run_until(queue.drained(), |_| ready(())).await.unwrap();
    let destroyed = lines.saying("given up and discarded");
    let positions = Vec::from_iter(destroyed.iter().map(|line| line.get("position")));
    assert_eq!(positions, Vec::from_iter((256..300).map(|id| format!("memory@{id}"))));
}

#[tokio::test(start_paused = true)]
async fn a_message_that_has_nowhere_to_go_is_named() {
    let (lines, _listening) = Lines::start();
    let queue = backlog(3).with_terms(TERMS.dead_letters(DeadLetters::Nowhere));
    let store = |id| ready(if id == 1 { Err(HandlerError::permanent("bad row")) } else { Ok(()) });
    let consumer = Buffer::builder("b").pull(queue).unwrap();
    consumer.run_until(sleep(secs(30)), store).await.unwrap();
    let kept = &lines.saying("no place for dead letters")[0];
    assert_eq!((kept.get("position"), kept.get("error")), ("memory@1", "bad row"));
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_the_broker_is_summed_up_and_the_sum_is_whole() {
    let ((lines, _listening), queue) = (Lines::start(), backlog(1));
    queue.set_reachable(false);
    let consumer = Buffer::builder("b").pull(queue.clone()).unwrap();
    let report = consumer.run_until(sleep(secs(630)), |_| ready(())).await.unwrap();
    let errors = report.snapshot().source().unwrap().source_errors();
    let written = lines.saying("call to the broker failed");
    assert!(errors > 50 && written.len() <= 22, "{} lines for {errors} errors", written.len());
    assert_eq!(lines.events("call to the broker failed"), errors);
    assert_eq!(written[0].get("error"), "the broker is unreachable");
}

#[tokio::test(start_paused = true)]
async fn a_fatal_error_is_logged_as_the_end() {
    let (lines, _listening) = Lines::start();
    let source = Rigged::new(&backlog(1), Rig { is_deleted: true, ..Rig::default() });
    Buffer::builder("b").pull(source).unwrap().run(|_| ready(())).await.unwrap_err();
    assert!(lines.saying("ended with an error")[0].get("error").contains("no such queue"));
}

#[tokio::test(start_paused = true)]
async fn notices_are_logged_within_seconds_and_after_the_close() {
    let (lines, _listening) = Lines::start();
    let notices_at_close = [3, 4, 5].map(|count| Notice::lost("trimmed", count, "gone")).into();
    let source = Rigged::new(&backlog(0), Rig { notices_at_close, ..Rig::default() });
    let consumer = Buffer::builder("b").pull(Decoded::new(source.clone(), u8::try_from)).unwrap();
    let stop = async {
        sleep(secs(10)).await;
        source.rig.lock().notices.push(Notice::warning("the queue is nearly full"));
        sleep(secs(3)).await;
        assert_eq!(lines.saying("source warns")[0].get("detail"), "the queue is nearly full");
    };
    consumer.run_until(stop, |_| ready(())).await.unwrap();
    let lost = lines.saying("broker lost");
    let counts = Vec::from_iter(lost.iter().map(|line| (line.get("reason"), line.get("count"))));
    assert_eq!(counts, [("trimmed", "3"), ("trimmed", "9")]);
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_failures_is_bounded_whatever_its_texts_and_hides_no_new_error() {
    for are_alike in [true, false] {
        let (lines, _listening) = Lines::start();
        let (tx, rx) = Buffer::builder("b").build().unwrap();
        for id in 0..5000 {
            tx.try_send(id).unwrap();
            let error = match id {
                4000 => "€".repeat(100_000),
                _ if are_alike => "down".to_owned(),
                _ => format!("row {id}"),
            };
            rx.try_recv().unwrap().finish(Err::<(), _>(error));
            // Or the failures would be taken for an outage.
            tx.try_send(id).unwrap();
            rx.try_recv().unwrap().finish(());
        }
        // The sum comes although the buffer is at rest, and has not ended.
        sleep(secs(61)).await;
        let written = lines.saying("will not run again");
        assert!(written.len() <= 51, "{} lines", written.len());
        assert_eq!(lines.events("will not run again"), 5000);
        assert!(written.iter().all(|line| line.get("error").len() < 5000));
        assert!(!are_alike || written.iter().any(|line| line.get("error").starts_with('€')));
    }
}

#[tokio::test(start_paused = true)]
async fn a_retried_item_of_a_stream_is_logged_though_nothing_is_lost() {
    let (lines, _listening) = Lines::start();
    let store = |id| {
        let fails = id == 3 && pushpace::attempt() == 1;
        ready(if fails { Err(wrapped("deadlock")) } else { Ok(()) })
    };
    Buffer::builder("b").retry(Retry::new()).consume(stream::iter(0..9), store).await.unwrap();
    assert_eq!(lines.saying("handler failed")[0].get("error"), "db error: deadlock");
    assert_eq!((lines.events("handler failed"), lines.events("will not run again")), (1, 0));
}

#[test]
fn discards_are_logged_unless_a_policy_chose_them_and_a_drop_writes_the_sum() {
    let (lines, _listening) = Lines::start();
    let (tx, rx) = Buffer::builder("b").capacity(5).policy(DropOldest::new()).build().unwrap();
    fill(&tx, 0..100);
    assert_eq!(lines.events("discarded"), 0);
    let inside = tx.monitor().snapshot().counts().waiting();
    drop((rx, tx));
    assert_eq!(lines.saying("discarded")[0].get("reason"), "closed");
    assert_eq!(lines.events("discarded"), inside);
}
