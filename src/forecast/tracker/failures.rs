//! Whether too many items fail.

use super::News;
use crate::forecast::diagnosis::Cause;

/// In items. With this many, a true share of 10% is over five deviations short of the threshold.
const MEMORY: f64 = 64.0;
/// The share for entering the state, and the easier one for staying in it.
const FAILING: [f64; 2] = [0.25, 0.15];
/// Fewer may be one bad item and its retries.
const FEWEST_FAILURES: f64 = 5.0;
/// This many successes in a row end the state: at a share of 25%, one run in 10,000 is so long.
const RECOVERY: u64 = 32;

/// Counts of recent items, which fade as more come.
#[derive(Debug, Default)]
pub(super) struct Failures {
    succeeded: f64,
    failed: f64,
    abandoned: f64,
    successes_in_a_row: u64,
    is_failing: bool,
}

impl Failures {
    pub(super) fn assess(&mut self, news: News, is_at_rest: bool) -> Option<Cause> {
        let bad = news.failed + news.abandoned;
        self.successes_in_a_row =
            if bad > 0 { 0 } else { self.successes_in_a_row + news.succeeded };
        if is_at_rest || self.successes_in_a_row >= RECOVERY {
            (self.failed, self.abandoned) = (0.0, 0.0);
        }
        let keep = (-((bad + news.succeeded) as f64) / MEMORY).exp();
        self.succeeded = self.succeeded * keep + news.succeeded as f64;
        self.failed = self.failed * keep + news.failed as f64;
        self.abandoned = self.abandoned * keep + news.abandoned as f64;

        let bad = self.failed + self.abandoned;
        let share = bad / (bad + self.succeeded);
        self.is_failing = bad >= FEWEST_FAILURES && share > FAILING[usize::from(self.is_failing)];
        let mostly_abandoned = self.abandoned > self.failed;
        self.is_failing.then_some(Cause::Failures { share, mostly_abandoned })
    }
}
