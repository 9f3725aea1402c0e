//! The mean rates of a run of items.

use anyhow::{Result, ensure};

use super::Item;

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
