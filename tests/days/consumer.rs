//! Our consumer through a day. It is told its workers, its target, its key and its largest batch.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join;
use parking_lot::Mutex;
use pushpace::pull::MemorySource;
use pushpace::{Batch, Buffer, Builder, Monitor};
use tokio::time::{Instant, sleep, sleep_until};

use crate::case::Case;
use crate::model::{Answer, Message, Store};

/// How long after the day's end the consumer may go on. What is not stored by then counts as lost.
const OVERTIME: Duration = Duration::from_secs(600);

/// A message, and its place in the day.
pub type Row = (usize, Message);

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub began: Duration,
    pub took: Duration,
    pub rows: usize,
    pub answer: Answer,
}

pub struct Run {
    /// Each message, and when it was stored.
    pub store: Store,
    pub calls: Vec<Call>,
}

/// Runs until every good message is stored. `watch` gets the time of day at each whole second.
pub fn run(case: &Case, watch: impl FnMut(Duration, &Monitor)) -> Run {
    run_with(case, |buffer| buffer, watch)
}

/// Like [`run`], with further settings.
#[tokio::main(flavor = "current_thread", start_paused = true)]
pub async fn run_with(
    case: &Case,
    settings: impl FnOnce(Builder<Row>) -> Builder<Row>,
    mut watch: impl FnMut(Duration, &Monitor),
) -> Run {
    let (start, day) = (Instant::now(), &case.day);
    let store = Store::new(day, case.seed);
    let messages = store.messages.clone();
    let books = Arc::new(Mutex::new(Some(Run { store, calls: Vec::new() })));

    let queue = MemorySource::new().round_trip(day.round_trip);
    let mut buffer = Buffer::builder("rows").workers(case.workers).target(case.target);
    if day.keys.is_some() {
        buffer = buffer.key(|(_, message): &Row| message.key);
    }
    let consumer = settings(buffer).pull(queue.clone()).unwrap();
    let monitor = consumer.monitor();

    let publishing = async {
        for (place, &message) in messages.iter().enumerate() {
            if start.elapsed() < message.published {
                sleep_until(start + message.published).await;
            }
            queue.publish((place, message));
        }
    };
    let watching = async {
        let last_stored = || books.lock().as_ref().unwrap().store.quantile(1.0);
        for now in (1..).map(Duration::from_secs) {
            sleep_until(start + now).await;
            watch(now, &monitor);
            if now >= day.length + OVERTIME || (now >= day.length && last_stored() < Duration::MAX)
            {
                break;
            }
        }
    };
    let (shared, day) = (Arc::clone(&books), day.clone());
    let insert = move |rows: &[usize]| {
        let (began, mut books) = (start.elapsed(), shared.lock());
        let books = books.as_mut().unwrap();
        let (took, answer) = books.store.call(began, rows);
        books.calls.push(Call { began, took, rows: rows.len(), answer });
        let result = day.result(answer);
        async move {
            sleep(took).await;
            result
        }
    };
    let whole_day = join(publishing, watching);
    let ended = if case.cap == 1 {
        consumer.run_until(whole_day, move |(place, _)| insert(&[place])).await
    } else {
        let insert = move |rows: Vec<Row>| insert(&Vec::from_iter(rows.iter().map(|row| row.0)));
        consumer.batches(Batch::up_to(case.cap)).run_until(whole_day, insert).await
    };
    ended.unwrap();
    books.lock().take().unwrap()
}
