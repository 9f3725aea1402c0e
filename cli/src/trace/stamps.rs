//! What time stamps leave open: where in its step each one fell, and which end of an item it marks.

use std::time::Duration;

use anyhow::{Result, ensure};
use pushpace::sim::{Law, Phase, Workload};

use super::{Item, rank};
use crate::output::show;

/// From this share on, equal stamps may come from rounding.
const SUSPECT_SHARE: f64 = 0.1;
/// A spreadsheet's serial dates are whole seconds only to about this share of one.
const GRID_TOLERANCE: u64 = 100;
/// Fewer items at once than this, or than this share, are within the noise of most traces.
const NOTABLE_ITEMS: usize = 2;
const NOTABLE_SHARE: f64 = 0.1;

/// How stamps that are equal came about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ties {
    Few,
    /// They were rounded to a step of so many nanoseconds.
    Coarse {
        step: u64,
        share: f64,
    },
    /// The stamps are fine, so the items really came together, this many on average.
    Batches {
        size: f64,
    },
}

impl Ties {
    pub fn of(stamps: &[i64], mean_service: f64) -> Self {
        let mut sorted = std::borrow::Cow::from(stamps);
        if !sorted.is_sorted() {
            sorted.to_mut().sort_unstable();
        }
        let gaps =
            || sorted.windows(2).map(|pair| pair[1].abs_diff(pair[0])).filter(|&gap| gap > 0);
        let (count, distinct) = (stamps.len(), gaps().count() + 1);
        let share = (count - distinct) as f64 / count as f64;
        if count - distinct < 2 || share < SUSPECT_SHARE {
            return Self::Few;
        }
        let Some(least) = gaps().min() else { return Self::Coarse { step: 0, share } };
        let step = if gaps().all(|gap| is_on_grid(gap, least)) {
            least
        } else {
            gaps().fold(0, common_divisor)
        };
        let mean_gap = gaps().sum::<u64>() as f64 / count as f64;
        if step as f64 >= SUSPECT_SHARE * mean_gap.min(mean_service) {
            Self::Coarse { step, share }
        } else {
            Self::Batches { size: count as f64 / distinct as f64 }
        }
    }

    pub fn warning(self) -> Option<String> {
        match self {
            Self::Coarse { step: 0, .. } => {
                Some("all items have the same time; if it is rounded, give --spread".into())
            }
            Self::Coarse { step, share } => Some(format!(
                "the timestamps are coarse: they move in steps of {}, and {} of the items have that \
                 of the one before. That fakes bursts and overstates waiting; unless the items \
                 really come in batches, use finer stamps or give --spread {}",
                show::seconds(step as f64 / 1e9),
                show::percent(share),
                crate::duration::exact(Duration::from_nanos(step))
            )),
            _ => None,
        }
    }
}

fn is_on_grid(gap: u64, step: u64) -> bool {
    (gap % step).min(step - gap % step) <= step / GRID_TOLERANCE
}

fn common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { common_divisor(b, a % b) }
}

/// Moves the stamps of each step to random places in it, in the file's order. That is how a Poisson
/// stream would lie; even spacing would understate waiting. The seed is fixed.
pub fn spread(stamps: &mut [i64], step: Duration) -> Result<()> {
    let nanos = u64::try_from(step.as_nanos()).unwrap_or(u64::MAX);
    ensure!(
        stamps.windows(2).all(|pair| is_on_grid(pair[0].abs_diff(pair[1]), nanos)),
        "--spread: the stamps are not whole steps of {step:?} apart, so they were not rounded to it"
    );
    let mut order: Vec<u32> = (0..stamps.len() as u32).collect();
    order.sort_by_key(|&row| stamps[row as usize]);
    let ties = order.chunk_by(|&a, &b| stamps[a as usize] == stamps[b as usize]);
    let ties: Vec<_> = ties.collect();
    // The sums of exponential draws, as shares of one sum more, are sorted uniform draws.
    let law = Law::exponential(Duration::from_millis(1));
    let workload = Workload::new([Phase::new((order.len() + ties.len()) as u64, law, law)]);
    let mut draws = workload.jobs(1).map(|job| job.service().as_secs_f64());
    for rows in ties {
        let gaps: Vec<_> = draws.by_ref().take(rows.len() + 1).collect();
        let (whole, mut sum) = (gaps.iter().sum::<f64>(), 0.0);
        for (&row, gap) in rows.iter().zip(gaps) {
            sum += gap;
            let stamp = &mut stamps[row as usize];
            *stamp = stamp.saturating_add((sum / whole * nanos as f64) as i64);
        }
    }
    Ok(())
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
