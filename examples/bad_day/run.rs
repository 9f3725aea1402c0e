//! Runs both consumers through the day, each with a queue and a database of its own.

use std::error::Error;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use pushpace::pull::MemorySource;
use pushpace::{Batch, Buffer, Report, Snapshot};
use tokio::time::{Instant, interval_at};

use crate::database::Database;
use crate::day::{self, Day, Order};
use crate::outcome::Outcome;
use crate::plain;

pub const WORKERS: usize = 4;
pub const TARGET: Duration = Duration::from_millis(250);
pub const SAMPLE_EVERY: Duration = Duration::from_millis(500);
const ROUND_TRIP: Duration = Duration::from_millis(2);
/// How long after the last order a consumer may take to catch up, before the run ends without it.
const OVERTIME: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, clap::Args)]
pub struct Settings {
    #[command(flatten)]
    pub day: Day,
    /// How often the plain loop tries an order before it dead-letters it
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    pub attempts: u32,
    /// The most orders that the plain loop inserts at once
    #[arg(long, default_value = "100")]
    pub plain_batch: NonZeroUsize,
}

/// A value for each of the two consumers.
#[derive(Clone, Copy)]
pub struct Both<T> {
    pub pushpace: T,
    pub plain: T,
}

impl<T> Both<T> {
    pub fn map<U>(&self, read: impl Fn(&T) -> U) -> Both<U> {
        Both { pushpace: read(&self.pushpace), plain: read(&self.plain) }
    }
}

/// One moment of the day.
pub struct Sample {
    pub time: Duration,
    pub snapshot: Snapshot,
    /// Orders that are published, and neither acknowledged nor dead-lettered.
    pub unfinished: Both<usize>,
    /// Calls to the database so far.
    pub calls: Both<usize>,
    /// The p90 from publishing to storing, of the orders stored since the last sample.
    pub just_stored: Both<Option<Duration>>,
}

impl Sample {
    /// The p90 for an order that is published now.
    pub fn predicted(&self) -> Option<Duration> {
        self.snapshot.forecast().next_item().map(|prediction| prediction.p90())
    }
}

pub struct Run {
    pub samples: Vec<Sample>,
    pub outcomes: Both<Outcome>,
    pub report: Report,
}

struct Side {
    queue: MemorySource<Order>,
    database: Arc<Database>,
}

impl Side {
    fn new(day: Day, start: Instant) -> Self {
        let queue = MemorySource::new().round_trip(ROUND_TRIP);
        Self { queue, database: Arc::new(Database::new(day, start)) }
    }

    fn outcome(&self, day: Day) -> Outcome {
        Outcome::new(day, &self.queue, &self.database.books())
    }
}

/// Runs until both consumers have dealt with every good order, and shows each sample on the way.
pub async fn run(settings: Settings, show: impl Fn(&Sample)) -> Result<Run, Box<dyn Error>> {
    let day = settings.day;
    let (orders, start) = (day.orders(), Instant::now());
    let sides = Both { pushpace: Side::new(day, start), plain: Side::new(day, start) };

    let consumer = Buffer::builder("orders")
        .workers(WORKERS)
        .target(TARGET)
        .pull(sides.pushpace.queue.clone())?;
    let monitor = consumer.monitor();

    let mut samples = Vec::new();
    let watching = async {
        let mut ticks = interval_at(start + SAMPLE_EVERY, SAMPLE_EVERY);
        let is_done = |side: &Side| side.outcome(day).unfinished == 0;
        loop {
            let time = ticks.tick().await - start;
            let sample = Sample {
                time,
                snapshot: monitor.snapshot(),
                unfinished: sides.map(|side| side.queue.unsettled()),
                calls: sides.map(|side| side.database.books().calls.len()),
                just_stored: sides.map(|side| side.database.books().p90_since(time - SAMPLE_EVERY)),
            };
            show(&sample);
            samples.push(sample);
            let are_done =
                time >= day.length() && is_done(&sides.pushpace) && is_done(&sides.plain);
            if are_done || time >= day.length() + OVERTIME {
                break;
            }
        }
    };
    let publishing = day::publish(&orders, start, [&sides.pushpace.queue, &sides.plain.queue]);
    let whole_day = futures::future::join(publishing, watching);

    let database = Arc::clone(&sides.pushpace.database);
    let consuming = consumer.batches(Batch::up_to(1000)).run_until(whole_day, move |orders| {
        let database = Arc::clone(&database);
        async move { database.insert(&orders).await }
    });
    let report = tokio::select! {
        biased;
        report = consuming => report?,
        Err(error) = plain::consume(&sides.plain.queue, &sides.plain.database, settings) => {
            return Err(error.into());
        }
    };
    Ok(Run { samples, outcomes: sides.map(|side| side.outcome(day)), report })
}
