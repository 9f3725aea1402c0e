//! How much of the target a typical call may use.

use statrs::function::erf::erfc_inv;

use super::spread::Spread;
use crate::Target;
use crate::time::{Nanos, nanos};

/// The share of the target's allowance of late items that is spent on purpose.
const SPENT: f64 = 0.85;
/// Lateness is remembered for as long as it takes to earn this many targets' worth of late work.
const MEMORY: f64 = 10.0;
/// The most credit that counts, in the same unit.
const MOST_CREDIT: f64 = 3.0;
/// One unit of credit narrows the margin by this many deviations of the noise.
const STEP: f64 = 0.2;
/// One unit of debt widens it by this share, since the cause may be slowdowns and not noise. Both
/// steps were chosen on random stores.
const DEBT_STEP: f64 = 0.6;
/// Even a steady handler leaves this much room. Histograms are no finer, and would count calls that
/// end just before the target as partly late.
const LEAST_MARGIN: f64 = 1.032;
/// Each batch that waited to fill moves the wait by up to this many deviations of a call's time.
const FILL_STEP: f64 = 0.02;

/// A margin for noise from the normal law, corrected by the share of items that were late.
#[derive(Debug, Default)]
pub(super) struct Aim {
    pub(super) latency: f64,
    allowance: f64,
    /// The target's quantile of the standard normal law.
    score: f64,
    /// Fading sums of items, late items, and time at work in multiples of the target.
    items: f64,
    late: f64,
    spans: f64,
    last_finish: Nanos,
    /// How much longer a batch may wait to fill than its oldest item alone could afford.
    fill_bonus: f64,
}

impl Aim {
    pub(super) fn new(target: Target) -> Self {
        let allowance = 1.0 - target.quantile();
        Self {
            latency: nanos(target.latency()) as f64,
            allowance,
            score: std::f64::consts::SQRT_2 * erfc_inv(2.0 * SPENT * allowance),
            ..Self::default()
        }
    }

    pub(super) fn record(&mut self, now: Nanos, items: usize, took: Nanos, late_share: f64) {
        let at_work = now.saturating_sub(std::mem::replace(&mut self.last_finish, now)).min(took);
        let span = at_work as f64 / self.latency;
        let keep = (1.0 - span * self.allowance / MEMORY).max(0.0);
        self.items = self.items * keep + items as f64;
        self.late = self.late * keep + items as f64 * late_share;
        self.spans = self.spans * keep + span;
    }

    /// The factor by which a time with this spread must be expected to exceed its typical value.
    pub(super) fn margin(&self, spread: &Spread) -> f64 {
        self.noise_margin(spread) * self.debt_margin()
    }

    /// The typical time that a call may take, if `fixed` of it does not depend on its size.
    ///
    /// Debt cuts only the rest. It is paid off by items that are on time, so if it could cut
    /// batches down to their fixed part, it would last for a very long time.
    pub(super) fn call_time(&self, fixed: f64, noise: &Spread) -> f64 {
        fixed + (self.latency / self.noise_margin(noise) - fixed) / self.debt_margin()
    }

    /// Negative for a debt.
    fn credit(&self) -> f64 {
        let unspent = SPENT * self.allowance - self.late / self.items.max(1.0);
        (unspent * self.spans).min(MOST_CREDIT)
    }

    fn noise_margin(&self, spread: &Spread) -> f64 {
        let score = self.score - STEP * self.credit().max(0.0);
        (score * spread.above()).exp().max(LEAST_MARGIN)
    }

    fn debt_margin(&self) -> f64 {
        1.0 - DEBT_STEP * self.credit().min(0.0)
    }

    /// For a batch that fills: how much slower than typical its call may be, and how much longer than
    /// that allows it may wait.
    pub(super) fn fill_terms(&self, noise: &Spread) -> (f64, f64) {
        ((self.score * noise.above()).exp(), self.fill_bonus)
    }

    /// The target bounds a share of items, and a slow call makes only the oldest in its batch
    /// late. So the wait is steered by that share.
    pub(super) fn record_fill(&mut self, cost: f64, noise: &Spread, late_share: f64) {
        let deviation = cost * noise.above().max(0.05);
        let step = FILL_STEP * deviation * (SPENT - late_share / self.allowance);
        let most = cost * (self.score * noise.above()).exp_m1().max(0.0);
        self.fill_bonus = (self.fill_bonus + step).clamp(-cost, most);
    }
}
