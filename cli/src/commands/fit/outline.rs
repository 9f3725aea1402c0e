//! Splits stretches of a trace further, so that their mean gaps follow its bursts and pauses.
//!
//! This is the Ramer-Douglas-Peucker algorithm, on the count of arrivals over time.

use std::collections::BinaryHeap;
use std::ops::Range;

use crate::item::Item;

/// A stretch, and the item in it that is furthest from where even gaps would put it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Stretch {
    /// In whole mean gaps, which is how many items too many or too few have come by then.
    error: u64,
    furthest: usize,
    start: usize,
    end: usize,
}

impl Stretch {
    fn new(items: &[Item], Range { start, end }: Range<usize>) -> Self {
        // A stretch begins with the gap before its first item.
        let before = start.saturating_sub(1);
        let since = |at: usize| (items[at].arrival - items[before].arrival) as f64;
        let gap = since(end - 1) / (end - 1 - before) as f64;
        let error = |at: usize| (since(at) / gap - (at - before) as f64).abs();
        let furthest = (start..end - 1).max_by(|&a, &b| error(a).total_cmp(&error(b)));
        // With no time between its items, the error is NaN, which counts as 0.
        Self {
            error: furthest.map_or(0.0, error).round() as u64,
            furthest: furthest.unwrap_or(start),
            start,
            end,
        }
    }
}

/// Up to `most` ranges in order, each inside one of `stretches`.
pub fn split(items: &[Item], stretches: &[Range<usize>], most: usize) -> Vec<Range<usize>> {
    let mut worst_first: BinaryHeap<_> =
        stretches.iter().map(|it| Stretch::new(items, it.clone())).collect();
    while worst_first.len() < most && worst_first.peek().is_some_and(|worst| worst.error > 0) {
        let Stretch { furthest, start, end, .. } = worst_first.pop().expect("it was just seen");
        worst_first
            .extend([start..furthest + 1, furthest + 1..end].map(|it| Stretch::new(items, it)));
    }
    let mut ranges: Vec<_> = worst_first.into_iter().map(|it| it.start..it.end).collect();
    ranges.sort_by_key(|range| range.start);
    ranges
}
