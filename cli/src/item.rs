//! An item of a load, be it recorded or drawn, and what a run of them comes to.

use std::time::Duration;

use anyhow::{Result, ensure};
use pushpace::sim::Job;

/// Fewer items at once than this, or than this share, are within the noise of most traces.
const NOTABLE_ITEMS: usize = 2;
const NOTABLE_SHARE: f64 = 0.1;

/// Both times are in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item {
    pub arrival: u64,
    pub service: u64,
}

impl From<Job> for Item {
    fn from(job: Job) -> Self {
        Self { arrival: job.arrival().as_nanos() as u64, service: job.service().as_nanos() as u64 }
    }
}

impl Item {
    pub fn job(self) -> Job {
        Job::new(Duration::from_nanos(self.arrival), Duration::from_nanos(self.service))
    }
}

/// All are above zero, and times are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Rates {
    pub count: usize,
    /// From the first arrival to the last.
    pub duration: f64,
    pub arrival_rate: f64,
    pub mean_service: f64,
}

impl Rates {
    /// From items in order of arrival.
    pub fn of(items: impl Iterator<Item = Item>) -> Result<Self> {
        let (mut count, mut first, mut last, mut work) = (0, None, 0, 0_u128);
        for item in items {
            first.get_or_insert(item.arrival);
            (count, last, work) = (count + 1, item.arrival, work + u128::from(item.service));
        }
        ensure!(count > 1, "one item shows no arrival rate; at least two are needed");
        let duration = (last - first.unwrap_or(last)) as f64 / 1e9;
        ensure!(duration > 0.0, "all items arrive at the same time, so there is no arrival rate");
        ensure!(work > 0, "every service time is zero, so there is no service rate");
        let mean_service = work as f64 / count as f64 / 1e9;
        Ok(Self { count, duration, arrival_rate: (count - 1) as f64 / duration, mean_service })
    }
}

/// How many of `count` items make up this share, as the simulator's quantiles count them.
pub fn rank(share: f64, count: usize) -> usize {
    // The margin keeps 0.07 × 100 = 7.000000000000001 from rounding up to 8.
    ((share * count as f64 * (1.0 - 4.0 * f64::EPSILON)).ceil() as usize).clamp(1, count)
}

/// The same items, had their stamps marked their ends.
pub fn as_ends(items: &[Item]) -> Vec<Item> {
    let longest = items.iter().map(|item| item.service).max().unwrap_or(0);
    let moved = |item: &Item| Item { arrival: item.arrival + longest - item.service, ..*item };
    let mut items: Vec<_> = items.iter().map(moved).collect();
    items.sort_by_key(|item| item.arrival);
    items
}

/// How many items are under way at once at the busiest 1% of the arrivals, if none waits.
fn busiest(items: &[Item]) -> usize {
    let mut ends: Vec<_> = items.iter().map(|item| item.arrival + item.service).collect();
    ends.sort_unstable();
    let mut ended = 0;
    let under_way = |(arrived, item): (usize, &Item)| {
        ended += ends[ended..].iter().take_while(|&&end| end <= item.arrival).count();
        (arrived + 1).saturating_sub(ended) as u32
    };
    let mut counts: Vec<_> = items.iter().enumerate().map(under_way).collect();
    *counts.select_nth_unstable(rank(0.99, items.len()) - 1).1 as usize
}

/// How busy the load gets with the stamps as starts and as ends, if that differs notably.
pub fn start_against_end(items: &[Item]) -> Option<(usize, usize)> {
    let (start, end) = (busiest(items), busiest(&as_ends(items)));
    let apart = start.abs_diff(end);
    (apart >= NOTABLE_ITEMS && apart as f64 > NOTABLE_SHARE * start as f64).then_some((start, end))
}
