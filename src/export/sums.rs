//! Gauges that add up over the buffers of one name, as their counters do.
//!
//! The sums are kept here and the gauges are set outright. StatsD ignores an increment of a gauge,
//! and any recorder would go wrong for good once it had forgotten the gauge for being idle.

use std::collections::BTreeMap;
use std::sync::Arc;

use metrics::{Gauge, SharedString};
use parking_lot::Mutex;

/// Parts are whole millionths, so that taking one back leaves no rounding error.
const UNITS: f64 = 1e6;
const LARGEST_PART: f64 = 1e20;

/// A recorder's address, a family's name, a buffer's name, and the value of any further label.
pub(super) type SeriesId = (usize, &'static str, Arc<str>, Option<SharedString>);

#[derive(Clone, Copy, Default, PartialEq)]
struct Sum {
    units: i128,
    parts: usize,
}

static SUMS: Mutex<BTreeMap<SeriesId, Sum>> = Mutex::new(BTreeMap::new());

/// One buffer's part in each sum. Dropping it takes them all back.
#[derive(Default)]
pub(super) struct Parts(BTreeMap<SeriesId, (Gauge, i128)>);

impl Parts {
    /// While no buffer knows its part, the gauge is left as it is.
    pub(super) fn set(
        &mut self,
        id: SeriesId,
        register: impl FnOnce() -> Gauge,
        part: Option<f64>,
    ) {
        let new = part.filter(|part| part.is_finite());
        let new = new.map(|part| (part.min(LARGEST_PART) * UNITS).round() as i128);
        if new.is_none() && !self.0.contains_key(&id) {
            return;
        }
        let gauge = register();
        let old = match new {
            Some(units) => self.0.insert(id.clone(), (gauge.clone(), units)),
            None => self.0.remove(&id),
        };
        replace(&id, old.map(|(_, units)| units), new);
        show(&id, &gauge, None);
    }
}

impl Drop for Parts {
    fn drop(&mut self) {
        for (id, (gauge, units)) in &self.0 {
            replace(id, Some(*units), None);
            show(id, gauge, Some(0.0));
        }
    }
}

/// Adds to a total that outlives its buffers, as a histogram's sum must to go with its count.
///
/// A recorder is known only by its address, so one that takes the place of a dropped one carries on
/// from that one's totals. Only tests drop recorders.
pub(super) fn add_for_good(id: &SeriesId, gauge: &Gauge, millionths: u64) {
    let mut sums = SUMS.lock();
    sums.entry(id.clone()).or_insert(Sum { units: 0, parts: 1 }).units += i128::from(millionths);
    drop(sums);
    show(id, gauge, None);
}

fn replace(id: &SeriesId, old: Option<i128>, new: Option<i128>) {
    let mut sums = SUMS.lock();
    let (id, mut sum) = sums.remove_entry(id).unwrap_or_else(|| (id.clone(), Sum::default()));
    sum.units += new.unwrap_or(0) - old.unwrap_or(0);
    sum.parts = sum.parts + usize::from(new.is_some()) - usize::from(old.is_some());
    if sum.parts > 0 {
        sums.insert(id, sum);
    }
}

/// The recorder is user code, so it runs outside the lock. A sum that has changed meanwhile is
/// shown again, lest this older value be the last word.
fn show(id: &SeriesId, gauge: &Gauge, if_empty: Option<f64>) {
    let read = || SUMS.lock().get(id).copied();
    let mut shown = None;
    while let Some(sum) = Some(read()).filter(|sum| shown != Some(*sum)) {
        if let Some(value) = sum.map(|sum| sum.units as f64 / UNITS).or(if_empty) {
            gauge.set(value);
        }
        shown = Some(sum);
    }
}
