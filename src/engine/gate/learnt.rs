//! Learns a quota from the calls that it refuses.
//!
//! A refusal sets the rate below what was lately accepted. That is a measurement and not a factor,
//! and refusals with no success between them make one cut. The rate then climbs quickly back to
//! what was accepted, levels off there, and climbs ever faster beyond it, in case the quota has grown.
//!
//! The shape of that curve came from a random search for the most use with the fewest refusals, on
//! token buckets and on fixed and sliding windows, of 3 to 1,500 calls a second, that changed
//! threefold each minute and were shared by 1 to 3 buffers.

use super::history::History;
use super::spacing::Spacing;
use crate::time::{self, MILLISECOND, Nanos, SECOND};

/// A refusal sets the rate this far below the accepted rate.
const CUT: f64 = 0.18;
/// The rate is this far above the last accepted rate when as long again has passed as the climb took.
const GAIN: f64 = 0.12;
/// The climb back takes this many calls, so that about one call in two such climbs is refused.
const CLIMB_CALLS: f64 = 100.0;
/// But it takes at least and at most this many seconds,
const CLIMB_SECONDS: (f64, f64) = (1.2, 4.5);
/// and never fewer calls than this, or one costly call would send the rate far past the quota.
const FEWEST_CLIMB_CALLS: f64 = 2.0;
/// A first guess doubles in this many seconds, or with each call if calls are rarer.
const DOUBLING_SECONDS: f64 = 0.3;
/// The accepted rate is measured over this long, the window of most quotas.
const MEMORY: Nanos = SECOND;
const RESOLUTION: Nanos = 10 * MILLISECOND;
/// Where calls are rare, the measurement goes back this many of them.
const FEWEST_CALLS: usize = 12;
/// One call in 100 s. Only a guard against a rate of zero, from which nothing would climb.
const LOWEST_RATE: f64 = 0.01;
/// The longest wait for a used-up quota, unless the dependency asks for more.
const LONGEST_WAIT: Nanos = 4 * SECOND;
/// The rate counts as holding work back for this long after it last did.
const BINDING: Nanos = 2 * SECOND;
/// A rate that has held nothing back for this long is forgotten. Longer than a quota by the minute.
const UNUSED: Nanos = 120 * SECOND;

#[derive(Debug)]
pub(super) struct Learnt {
    spacing: Spacing,
    accepted: History,
    /// The accepted rate at the last cut. Before the first, the rate is a guess.
    peak: Option<f64>,
    /// 0 at a cut, and 1 when the rate is back at the peak.
    progress: f64,
    created: Nanos,
    /// The start of the first refused call, until a later one is accepted.
    refused_since: Option<Nanos>,
    waits_until: Nanos,
    last_held: Nanos,
}

impl Learnt {
    /// After the first refusal, of a call of this cost.
    pub(super) fn new(now: Nanos, guess: f64, cost: f64) -> Self {
        let mut spacing = Spacing::new(now, guess, 0.0);
        spacing.spend(now, cost);
        Self {
            spacing,
            accepted: History::default(),
            peak: None,
            progress: 0.0,
            created: now,
            refused_since: None,
            waits_until: 0,
            last_held: now,
        }
    }

    pub(super) fn rate(&self) -> f64 {
        self.spacing.rate()
    }

    pub(super) fn opens_at(&mut self, now: Nanos) -> Nanos {
        let opens = self.spacing.opens_at().max(self.waits_until);
        if opens > now {
            self.last_held = self.last_held.max(opens);
        }
        opens
    }

    pub(super) fn on_start(&mut self, now: Nanos, cost: f64) {
        self.spacing.spend(now, cost);
        self.accepted.add(now, cost, RESOLUTION);
        self.accepted.forget(now, MEMORY, FEWEST_CALLS);
        // A rate that is not used says nothing about the quota, so it does not climb.
        if self.refused_since.is_none() && self.is_binding(now) {
            let rate = self.climb(cost / self.rate());
            self.spacing.set_rate(now, rate.min(f64::MAX));
        }
    }

    /// The rate after a call that took up this many seconds of it.
    fn climb(&mut self, seconds: f64) -> f64 {
        let Some(peak) = self.peak else {
            return self.rate() * (seconds / DOUBLING_SECONDS).min(1.0).exp2();
        };
        let (shortest, longest) = CLIMB_SECONDS;
        let step = CLIMB_CALLS.recip().min(seconds / shortest).max(seconds / longest);
        self.progress += step.min(FEWEST_CLIMB_CALLS.recip());
        let beyond = self.progress - 1.0;
        peak * (1.0 + if beyond < 0.0 { CUT * beyond.powi(3) } else { GAIN * beyond.powi(4) })
    }

    pub(super) fn on_accepted(&mut self, started: Nanos) {
        if self.refused_since.take_if(|since| started >= *since).is_some() {
            self.waits_until = 0;
        }
    }

    pub(super) fn on_refusal(
        &mut self,
        now: Nanos,
        started: Nanos,
        cost: f64,
        retry_after: Option<Nanos>,
    ) {
        if started <= self.created {
            return;
        }
        self.accepted.refund(started, cost);
        self.last_held = self.last_held.max(now);
        if let Some(since) = self.refused_since {
            // The quota is used up for now, which says nothing more about its rate. Waits that
            // grow with the time so far find its return with few calls, and not much too late.
            let wait = now.saturating_sub(since) / 2;
            let longest = retry_after.unwrap_or(0).max(LONGEST_WAIT);
            self.waits_until = now.saturating_add(wait.min(longest));
            return;
        }
        let peak = self.accepted_rate(now);
        self.refused_since = Some(started);
        self.peak = Some(peak);
        self.progress = 0.0;
        self.spacing.set_rate(now, peak * (1.0 - CUT));
    }

    fn accepted_rate(&self, now: Nanos) -> f64 {
        let groups = self.accepted.groups();
        let span = groups.front().map_or(0, |oldest| now.saturating_sub(oldest.first));
        let measured = self.accepted.cost() / time::seconds(span.max(1));
        // A few calls are no measurement, and a refusal never raises the rate.
        let lowest = if groups.len() < FEWEST_CALLS { self.rate() / 2.0 } else { 0.0 };
        measured.max(lowest).min(self.rate() / (1.0 - CUT)).max(LOWEST_RATE)
    }

    pub(super) fn is_binding(&self, now: Nanos) -> bool {
        now < self.last_held.saturating_add(BINDING)
    }

    pub(super) fn is_unused(&self, now: Nanos) -> bool {
        now >= self.last_held.saturating_add(UNUSED)
    }
}
