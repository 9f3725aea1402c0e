//! A limit on the workers, for a dependency that fails calls when it gets too many at once.
//!
//! When failures rise, the limit is cut to the workers that were doing successful work. If that
//! lowers the failures it stays, and now and then creeps up to see whether it is still needed. If
//! it does not, the failures have another cause: the limit is lifted, and their share taken as usual.
//!
//! The constants were chosen on the dependencies in `tests/buffer/scaling.rs` and
//! `tests/dependencies/goals.rs`.

use crate::measure::Completion;
use crate::policy::{Context, Finished};
use crate::time::Nanos;

/// Failures beyond the usual that call for a cut, and those that show whether one has helped.
const ALARMING_FAILURES: f64 = 5.0;
const TELLING_FAILURES: f64 = 16.0;
/// A smaller rise in the share of failures is not worth a cut.
const NOTABLE_SHARE: f64 = 0.02;
/// Where this share fails, there is nothing to lose by cutting again.
const COLLAPSE: f64 = 0.9;
/// A larger share is taken as usual only when the fewest workers have met it too, since a cut that
/// was too small also seems not to help.
const BEARABLE: f64 = 0.25;
/// A cut has helped if the odds of failing have fallen to this share of what they were.
const HELPED: f64 = 0.67;
/// The limit is tested after this many items, or this many for each worker. A test that fails
/// costs about 2% of those.
const QUIET_ITEMS: f64 = 250.0;
const QUIET_ROUNDS: f64 = 30.0;

/// The items that have finished since the limit last changed or was judged.
#[derive(Debug, Default)]
struct Window {
    items: f64,
    failures: f64,
    concurrency: f64,
    busy: f64,
    successful_busy: f64,
}

impl Window {
    fn add(&mut self, item: &Completion) {
        let time = item.service_time() as f64;
        self.items += 1.0;
        self.failures += f64::from(!item.succeeded);
        self.concurrency += item.concurrency as f64;
        self.busy += time;
        self.successful_busy += if item.succeeded { time } else { 0.0 };
    }

    /// Those that were doing successful work: fewer than there were, but at least half.
    fn useful_workers(&self) -> usize {
        let workers = self.concurrency();
        let useful = workers * self.successful_busy / self.busy.max(1.0);
        useful.max(workers / 2.0).min(workers - 1.0).round() as usize
    }

    fn share(&self) -> f64 {
        self.failures / self.items
    }

    /// Half an item on each side keeps it finite and above zero.
    fn odds(&self) -> f64 {
        (self.failures + 0.5) / (self.items - self.failures + 0.5)
    }

    fn concurrency(&self) -> f64 {
        self.concurrency / self.items
    }
}

#[derive(Clone, Copy, Debug, Default)]
enum Stage {
    #[default]
    Steady,
    /// The limit has been cut, and the odds of failing were these. A rough cut may be too deep.
    Cut { odds: f64, is_rough: bool },
    /// The limit has risen from a number at which nothing was amiss, and will next rise by `step`.
    Rising { from: usize, step: usize },
    /// Even the fewest workers fail, so they all return as soon as that ends.
    Outage,
}

#[derive(Debug, Default)]
pub(super) struct FailureLimit {
    limit: Option<usize>,
    stage: Stage,
    cut_at: Nanos,
    window: Window,
    /// The share of items that fail however few run at once.
    usual_share: f64,
}

impl FailureLimit {
    pub(super) fn workers(&self) -> Option<usize> {
        self.limit
    }

    pub(super) fn on_finish(&mut self, cx: &Context<'_, Finished>, min: usize, max: usize) {
        let item = &cx.event.completion;
        // Counting begins once the items that ran among more workers have gone.
        if item.started >= self.cut_at {
            self.window.add(item);
            let Some((limit, stage)) = self.judge(min) else { return };
            if matches!(stage, Stage::Cut { .. }) {
                self.cut_at = item.finished;
            }
            self.limit = limit.filter(|&limit| limit < max);
            self.stage = if self.limit.is_some() { stage } else { Stage::Steady };
        }
        self.window = Window::default();
    }

    /// The next limit and stage, or `None` if the window has yet to show anything.
    fn judge(&mut self, min: usize) -> Option<(Option<usize>, Stage)> {
        let (window, limit) = (&self.window, self.limit.unwrap_or(0));
        let usual = window.items * self.usual_share;
        let excess = window.failures - usual - 3.0 * usual.sqrt();
        let is_alarming = excess >= ALARMING_FAILURES.max(NOTABLE_SHARE * window.items);
        let is_collapse = window.share() >= COLLAPSE && excess > 0.0;
        let is_at_least = window.concurrency() < min as f64 + 0.5;
        let is_two_rounds = window.items >= 2.0 * limit as f64 + 8.0;
        let quiet = QUIET_ITEMS.max(QUIET_ROUNDS * limit as f64);

        let cut_to = |to: usize| {
            let is_rough = window.concurrency() > (to + least_step(to)) as f64 + 0.5;
            (Some(to.max(min)), Stage::Cut { odds: window.odds(), is_rough })
        };
        let rise_by = |step: usize| {
            (self.limit.map(|limit| limit + step), Stage::Rising { from: limit, step: 2 * step })
        };
        let mut accept = || {
            self.usual_share = window.share();
            (None, Stage::Steady)
        };
        Some(match self.stage {
            Stage::Rising { from, .. } if is_alarming => cut_to(from),
            Stage::Outage if window.failures < window.items => rise_by(min),
            Stage::Outage => (self.limit, Stage::Outage),
            _ if is_collapse && window.failures < TELLING_FAILURES => return None,
            _ if is_collapse && is_at_least => (Some(min), Stage::Outage),
            _ if is_collapse => {
                let stage = Stage::Cut { odds: window.odds(), is_rough: true };
                (Some(window.useful_workers().max(min)), stage)
            }
            Stage::Cut { is_rough: true, .. } if is_two_rounds && window.failures == 0.0 => {
                rise_by(least_step(limit))
            }
            Stage::Cut { .. }
                if window.failures < TELLING_FAILURES && window.items < quiet / 2.0 =>
            {
                return None;
            }
            Stage::Cut { odds, .. } if window.odds() > HELPED * odds => {
                let is_bearable = window.share() <= BEARABLE || is_at_least;
                if is_bearable { accept() } else { cut_to(window.useful_workers()) }
            }
            _ if is_alarming && is_at_least => accept(),
            _ if is_alarming => cut_to(window.useful_workers()),
            Stage::Cut { is_rough: true, .. } => rise_by(least_step(limit)),
            Stage::Cut { .. } => (self.limit, Stage::Steady),
            Stage::Rising { step, .. } if is_two_rounds => rise_by(step),
            Stage::Steady if window.items >= quiet => {
                self.usual_share += (window.share() - self.usual_share) / 4.0;
                rise_by(least_step(limit))
            }
            Stage::Steady | Stage::Rising { .. } => return None,
        })
    }
}

fn least_step(limit: usize) -> usize {
    limit.div_ceil(16)
}
