//! What each stored row costs at a size, with the searches for bad rows counted in.

use std::iter::successors;

use crate::batch::Cost;

/// In calls.
const MEMORY: f64 = 1000.0;
/// A search counts for this share of its time. It was chosen on random days.
const SEARCH_WEIGHT: f64 = 0.5;

/// Fading counts. A bad row fails one fresh batch, whatever the search for it then takes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct BadRows {
    failed_batches: f64,
    stored_rows: f64,
}

impl BadRows {
    pub(super) fn record(&mut self, stored_rows: usize, met_one: bool) {
        let keep = 1.0 - 1.0 / MEMORY;
        let failed = self.failed_batches * keep + f64::from(met_one);
        self.failed_batches = if failed < 0.01 { 0.0 } else { failed };
        self.stored_rows = self.stored_rows * keep + stored_rows as f64;
    }

    /// It counts a few good rows more, so that a first batch that fails does not make all rows bad.
    pub(super) fn share(&self) -> f64 {
        self.failed_batches / (self.stored_rows + self.failed_batches + 64.0)
    }
}

/// A worker's time for each row that it settles, where a search counts `search_weight` times.
pub(super) fn row_cost(cost: Cost, bad_share: f64, size: f64, search_weight: f64) -> f64 {
    let call = cost.of(size);
    if bad_share == 0.0 {
        return call / size;
    }
    // A batch settles the rows up to its first bad one. The search for that one halves the
    // suspects with each call, and so runs about as many rows again.
    let fails = -(size * (-bad_share).ln_1p()).exp_m1();
    let search = cost.fixed * (size.log2() - 0.5) + call;
    (call + search_weight * fails * search) / (fails / bad_share)
}

/// The smallest size up to `most` whose cost for each row is within `tolerance` of the least.
pub(super) fn thrifty_size(cost: Cost, bad_share: f64, most: usize, tolerance: f64) -> usize {
    // A fit with no fixed part would choose single rows, and those could never correct it.
    let cost = Cost { fixed: cost.fixed.max(cost.of(1.0) / 2.0), ..cost };
    let for_each_row = |size: usize| row_cost(cost, bad_share, size as f64, SEARCH_WEIGHT);
    let sizes =
        || successors(Some(most.max(1)), |&size| (size > 1).then(|| size - size.div_ceil(8)));
    let limit = sizes().map(for_each_row).fold(f64::INFINITY, f64::min) * (1.0 + tolerance);
    sizes().filter(|&size| for_each_row(size) <= limit).last().unwrap_or(1)
}
