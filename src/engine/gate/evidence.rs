//! Weighs failures against successes, to tell an outage from bad items.
//!
//! Calls are compared by when they started, since they end in any order: a slow success from
//! before an outage says nothing about the quick failures inside it. To blame the dependency
//! wrongly costs one more call, and to blame an item wrongly may lose it, so doubt favours the item.

use super::call::Blame;
use crate::time::{self, MILLISECOND, Nanos, SECOND};

/// Each further item in a row makes an outage at least 20 times as likely, if up to 5% of items
/// are bad, and is given this many times as long. So three items sit out an outage of 15 minutes.
const PATIENCE_GROWTH: f64 = 30.0;
/// Kept items alone count as no more than this many, so that bad ones are given up in the end.
const MOST_KEPT_WEIGHT: f64 = 3.0;
/// A verdict waits this many times the patience for a running call that could decide it.
const PATIENCE_FOR_RUNNING: u64 = 60;
/// An item that has been blamed before waits only for a call that starts right after its failure.
const NEXT_START: Nanos = 2 * MILLISECOND;
/// Items that are too few to open the breaker are tried at least this often.
const LONGEST_REST: Nanos = 4 * SECOND;
/// After a bad item was found, a retry that fails is no news for this long.
const RETRIES_EXPECTED: Nanos = 120 * SECOND;

/// A failed call, as evidence.
#[derive(Clone, Copy, Debug)]
pub(super) struct Failure {
    /// The item, or the tenant if the evidence is of a whole buffer with tenants.
    pub(super) who: u64,
    pub(super) started: Nanos,
    pub(super) ended: Nanos,
    /// 1 for an item that was as likely to be good as any, and less for a doubtful one.
    pub(super) weight: f64,
    /// It has spent an attempt.
    pub(super) is_retry: bool,
    /// It was kept after an earlier failure. Bad items that came in a row were taken for an outage,
    /// and come again in a row, so these count only once no success has followed for a while.
    pub(super) was_kept: bool,
}

#[derive(Debug, Default)]
pub(super) struct Evidence {
    /// The start of the latest call that succeeded.
    latest_success: Option<Nanos>,
    latest_start: Nanos,
    running: usize,
    /// The failures since then, one for each item, in the order in which they ended.
    in_a_row: Vec<Failure>,
    /// When the latest failure ended, until a call that started after it succeeds.
    unexplained: Option<Nanos>,
    /// Calls that started before this failed in an outage that has ended.
    excused_before: Nanos,
    /// When a failure last proved to be its item's fault.
    found_bad: Option<Nanos>,
}

impl Evidence {
    pub(super) fn latest_success(&self) -> Option<Nanos> {
        self.latest_success
    }

    pub(super) fn latest_start(&self) -> Nanos {
        self.latest_start
    }

    pub(super) fn running(&self) -> usize {
        self.running
    }

    pub(super) fn set_running(&mut self, running: usize) {
        self.running = running;
    }

    pub(super) fn on_start(&mut self, now: Nanos) {
        self.latest_start = now;
        self.running += 1;
    }

    pub(super) fn on_end(&mut self) {
        self.running = self.running.saturating_sub(1);
    }

    #[inline]
    pub(super) fn note_success(&mut self, started: Nanos) {
        self.latest_success = self.latest_success.max(Some(started));
    }

    pub(super) fn on_success(&mut self, started: Nanos, patience: Nanos) {
        self.note_success(started);
        if self.was_short_outage(started, patience) {
            self.excuse(started);
        }
        self.in_a_row.retain(|failure| failure.started > started);
        if self.unexplained.take_if(|ended| started >= *ended).is_some()
            && started > self.excused_before
        {
            self.found_bad = Some(started);
        }
    }

    /// Whether the failures before a success that started at `recovered` were more likely an
    /// outage than bad items, though too few to open the breaker.
    fn was_short_outage(&self, recovered: Nanos, patience: Nanos) -> bool {
        let Some(first) = self.in_a_row.first().filter(|first| first.ended <= recovered) else {
            return false;
        };
        let was_long = recovered - first.started >= patience;
        let all_hung = first.ended - first.started >= patience && self.running > 0;
        self.weight(false) >= 3.0 || (was_long && self.total_weight() >= 2.0) || all_hung
    }

    pub(super) fn excuse(&mut self, recovered: Nanos) {
        self.excused_before = self.excused_before.max(recovered);
    }

    /// Whether a call that started later has succeeded. Of calls that started in the same
    /// instant, one that took no time at all came after those that have ended.
    pub(super) fn is_overtaken(&self, started: Nanos, ended: Nanos) -> bool {
        self.latest_success
            .is_some_and(|success| success > started || (success == started && started < ended))
    }

    /// No more is kept than it takes to reach `enough`.
    pub(super) fn on_failure(&mut self, failure: Failure, enough: f64) {
        self.unexplained = Some(failure.ended);
        if failure.weight > 0.0
            && !self.is_overtaken(failure.started, failure.ended)
            && !self.has(failure.who)
            && self.weight(failure.was_kept) < enough
        {
            self.in_a_row.push(failure);
        }
    }

    fn has(&self, who: u64) -> bool {
        self.in_a_row.iter().any(|failure| failure.who == who)
    }

    /// About how many different items have failed in a row, of those that were kept or the others.
    pub(super) fn weight(&self, were_kept: bool) -> f64 {
        let failures = self.in_a_row.iter().filter(|failure| failure.was_kept == were_kept);
        failures.map(|failure| failure.weight).sum()
    }

    fn total_weight(&self) -> f64 {
        self.weight(false) + self.weight(true)
    }

    /// The weight that speaks for an outage now.
    pub(super) fn weight_at(&self, now: Nanos, patience: Nanos) -> f64 {
        let is_long = self.in_a_row.first().is_some_and(|first| now - first.ended >= patience);
        if is_long { self.total_weight() } else { self.weight(false) }
    }

    pub(super) fn is_settled(&self) -> bool {
        self.unexplained.is_none() && self.in_a_row.is_empty()
    }

    pub(super) fn is_excused(&self, failure: &Failure) -> bool {
        failure.started < self.excused_before
    }

    /// Whether a call that started after this failure has succeeded.
    pub(super) fn is_proven(&self, failure: &Failure) -> bool {
        self.latest_success > Some(failure.ended)
            || (self.latest_success == Some(failure.ended) && self.unexplained.is_none())
    }

    /// Whether the item was probably found bad before, so that its failure is no news.
    pub(super) fn is_expected(&self, failure: &Failure) -> bool {
        let lately = |found: Nanos| failure.ended < found.saturating_add(RETRIES_EXPECTED);
        failure.is_retry && !self.has(failure.who) && self.found_bad.is_some_and(lately)
    }

    /// The verdict on a failure that no success has followed.
    pub(super) fn weigh(&self, now: Nanos, failure: &Failure, patience: Nanos) -> Blame {
        let is_expected = self.is_expected(failure);
        let outage_since = self.in_a_row.last().map(|latest| latest.ended).filter(|&since| {
            let weight = self.weight(false).max(self.total_weight().min(MOST_KEPT_WEIGHT));
            let granted = time::seconds(patience) * PATIENCE_GROWTH.powf(weight - 1.0);
            let age = time::seconds(failure.ended.saturating_sub(since));
            !is_expected && weight >= 2.0 && age < granted
        });
        let wait = if self.running > 0 && self.latest_start >= failure.started {
            patience.saturating_mul(PATIENCE_FOR_RUNNING)
        } else if let Some(since) = outage_since {
            (failure.ended.saturating_sub(since) / 2).min(LONGEST_REST).max(patience)
        } else if is_expected {
            NEXT_START
        } else {
            patience
        };
        match failure.ended.saturating_add(wait) {
            ask_again if ask_again > now => Blame::Undecided { ask_again },
            _ if outage_since.is_some() => Blame::Dependency,
            _ => Blame::Item,
        }
    }
}
