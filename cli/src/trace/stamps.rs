//! What coarse time stamps leave open: where in its step each one fell.

use std::time::Duration;

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng};

use super::items::Entry;
use crate::output::show;

/// From this share on, equal stamps may come from rounding.
const SUSPECT_SHARE: f64 = 0.1;
/// A spreadsheet's serial dates are whole seconds only to about this share of one.
const GRID_TOLERANCE: u64 = 100;

/// How stamps that are equal came about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ties {
    /// Too few are equal to tell.
    Few,
    /// They were rounded to a step of so many nanoseconds.
    Coarse { step: u64, share: f64 },
    /// The stamps are fine, so the items really came together, this many on average.
    Batches { size: f64 },
}

impl Ties {
    pub fn of(mut sorted: Vec<i64>, mean_service: f64) -> Self {
        sorted.sort_unstable();
        let gaps = || sorted.windows(2).map(|it| it[1].abs_diff(it[0])).filter(|&gap| gap > 0);
        let (count, distinct) = (sorted.len(), gaps().count() + 1);
        let share = (count - distinct) as f64 / count as f64;
        if count - distinct < 2 || share < SUSPECT_SHARE {
            return Self::Few;
        }
        let Some(least) = gaps().min() else { return Self::Coarse { step: 0, share } };
        let is_step = gaps().all(|gap| is_on_grid(gap, least));
        let step = if is_step { least } else { gaps().fold(0, common_divisor) };
        let mean_gap = gaps().sum::<u64>() as f64 / count as f64;
        if step as f64 >= SUSPECT_SHARE * mean_gap.min(mean_service) {
            Self::Coarse { step, share }
        } else {
            Self::Batches { size: count as f64 / distinct as f64 }
        }
    }

    pub fn warning(self) -> Option<String> {
        let Self::Coarse { step, share } = self else { return None };
        if step == 0 {
            return Some("all items have the same time; if it is rounded, give --spread".into());
        }
        let (share, step) = (show::percent(share), Duration::from_nanos(step));
        let (shown, exact) = (show::seconds(step.as_secs_f64()), crate::duration::exact(step));
        Some(format!(
            "the timestamps are coarse: they move in steps of {shown}, and {share} of the items have \
             that of the one before. That fakes bursts and overstates waiting; unless the items \
             really come in batches, use finer stamps or give --spread {exact}"
        ))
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
pub fn spread(entries: &mut [Entry], step: Duration) -> Result<()> {
    let nanos = u64::try_from(step.as_nanos()).unwrap_or(u64::MAX);
    ensure!(
        entries.windows(2).all(|pair| is_on_grid(pair[0].stamp.abs_diff(pair[1].stamp), nanos)),
        "--spread: the stamps are not whole steps of {step:?} apart, so they were not rounded to it"
    );
    let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
    entries.sort_by_key(|entry| entry.stamp);
    for ties in entries.chunk_by_mut(|a, b| a.stamp == b.stamp) {
        let mut draws: Vec<_> = ties.iter().map(|_| random.random_range(0..nanos)).collect();
        draws.sort_unstable();
        for (entry, draw) in ties.iter_mut().zip(draws) {
            entry.stamp = entry.stamp.saturating_add_unsigned(draw);
        }
    }
    Ok(())
}
