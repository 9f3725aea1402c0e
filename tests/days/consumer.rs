//! Our consumer through a day. It is told its workers, its target, its key and its largest batch.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join;
use parking_lot::Mutex;
use pushpace::pull::{MemorySource, Source};
use pushpace::sim::Job;
use pushpace::{Batch, Buffer, Builder, Monitor};
use tokio::time::{Instant, sleep, sleep_until};

use crate::case::Case;
use crate::model::{Message, Store};
use crate::simulated;

/// How long after the day's end the consumer may go on. What is not stored by then counts as lost.
const OVERTIME: Duration = Duration::from_secs(600);

/// A message, and its place in the day.
pub type Row = (usize, Message);

/// Runs until every good message is stored. `watch` gets the time of day at each whole second.
/// The store that it returns has each message, when it was stored, and every call.
pub fn run(case: &Case, watch: impl FnMut(Duration, &Monitor)) -> Store {
    run_with(case, |buffer| buffer, watch)
}

/// Like [`run`], with further settings.
pub fn run_with(
    case: &Case,
    settings: impl FnOnce(Builder<Row>) -> Builder<Row>,
    watch: impl FnMut(Duration, &Monitor),
) -> Store {
    run_through(case, |queue| queue, settings, watch)
}

/// Like [`run_with`], with another source in front of the queue.
#[tokio::main(flavor = "current_thread", start_paused = true)]
pub async fn run_through<S: Source<Message = Row>>(
    case: &Case,
    source: impl FnOnce(MemorySource<Row>) -> S,
    settings: impl FnOnce(Builder<Row>) -> Builder<Row>,
    mut watch: impl FnMut(Duration, &Monitor),
) -> Store {
    let (start, day) = (Instant::now(), &case.day);
    let store = Store::new(day, case.seed);
    let messages = store.messages.clone();
    let books = Arc::new(Mutex::new(Some(store)));

    let queue = MemorySource::new().round_trip(day.round_trip);
    let mut buffer = Buffer::builder("rows").workers(case.workers).target(case.target);
    if day.keys.is_some() {
        buffer = buffer.key(|(_, message): &Row| message.key);
    }
    let consumer = settings(buffer).pull(source(queue.clone())).unwrap();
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
        let is_done = || books.lock().as_ref().unwrap().times().all(|time| time < Duration::MAX);
        for now in (1..).map(Duration::from_secs) {
            sleep_until(start + now).await;
            watch(now, &monitor);
            if now >= day.length + OVERTIME || (now >= day.length && is_done()) {
                break;
            }
        }
    };
    let (shared, day) = (Arc::clone(&books), day.clone());
    let insert = move |rows: &[usize]| {
        let (took, answer) = shared.lock().as_mut().unwrap().call(start.elapsed(), rows);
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

/// The same consumer in the simulator, which takes a tenth of the time.
pub fn simulate(case: &Case) -> Store {
    simulate_with(case, |buffer| buffer)
}

pub fn simulate_with(case: &Case, settings: impl FnOnce(Builder<Job>) -> Builder<Job>) -> Store {
    let mut buffer = settings(Buffer::builder("rows").workers(case.workers).target(case.target));
    if case.day.keys.is_some() {
        buffer = buffer.key(Job::key);
    }
    if case.cap > 1 {
        buffer = buffer.batches(Batch::up_to(case.cap)).simulated();
    }
    simulated::run(&case.day, case.seed, buffer).unwrap()
}
