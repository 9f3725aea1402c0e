//! What happens when, and the orders that are published meanwhile.

use std::num::NonZeroU32;
use std::ops::Range;
use std::time::Duration;

use pushpace::pull::MemorySource;
use tokio::time::{Instant, sleep_until};

pub const CALM_RATE: u32 = 500;
pub const BURST_RATE: u32 = 5000;

pub const BURST: Range<Duration> = seconds(3, 6);
pub const SLOWDOWN: Range<Duration> = seconds(10, 15);
const OUTAGE_BEGINS: u64 = 18;
const AFTER_OUTAGE: Duration = Duration::from_secs(8);

const fn seconds(from: u64, to: u64) -> Range<Duration> {
    Duration::from_secs(from)..Duration::from_secs(to)
}

#[derive(Clone, Copy, Debug)]
pub struct Order {
    pub number: u32,
    /// Since the start of the day, like every time in this example.
    pub published: Duration,
    /// The database refuses an order that is not.
    pub is_good: bool,
}

#[derive(Clone, Copy, clap::Args)]
pub struct Day {
    /// How many seconds the outage lasts
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u64).range(1..=3600))]
    outage: u64,
    /// One order in this many is one that the database refuses
    #[arg(long, default_value = "2000")]
    pub bad_every: NonZeroU32,
}

impl Day {
    pub fn outage(&self) -> Range<Duration> {
        seconds(OUTAGE_BEGINS, OUTAGE_BEGINS + self.outage)
    }

    pub fn length(&self) -> Duration {
        self.outage().end + AFTER_OUTAGE
    }

    pub fn troubles(&self) -> [(&'static str, Range<Duration>); 3] {
        [("burst", BURST), ("slowdown", SLOWDOWN), ("outage", self.outage())]
    }

    /// Every order of the day, in the order of publishing.
    pub fn orders(&self) -> Vec<Order> {
        let next = |time: &Duration| {
            let rate = if BURST.contains(time) { BURST_RATE } else { CALM_RATE };
            Some(*time + Duration::from_secs(1) / rate).filter(|next| *next < self.length())
        };
        let times = std::iter::successors(Some(Duration::ZERO), next);
        let is_good = |number: u32| number % self.bad_every != 0;
        let order = |(number, published)| Order { number, published, is_good: is_good(number) };
        (1..).zip(times).map(order).collect()
    }
}

/// Publishes each order to every queue when its time comes.
pub async fn publish(orders: &[Order], start: Instant, queues: [&MemorySource<Order>; 2]) {
    for &order in orders {
        if start.elapsed() < order.published {
            sleep_until(start + order.published).await;
        }
        queues.iter().for_each(|queue| queue.publish(order));
    }
}
