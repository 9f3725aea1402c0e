//! Chooses the number of workers: as many as the load needs, under a ceiling that keeps them from
//! slowing each other down, and a limit that keeps them from making each other fail.

mod ceiling;
mod curve;
mod demand;
mod failures;
mod trial;

use std::fmt::{self, Display};

use super::{Configuring, Context, Finished, Ticked};
use crate::measure::Figure;
use ceiling::Ceiling;
use curve::Curve;
use demand::Demand;
pub(crate) use demand::FromOrigin;
use failures::FailureLimit;

/// Runs beside the policy when the workers are automatic.
#[derive(Debug)]
pub(crate) struct Scaler {
    min: usize,
    max: usize,
    demand: Demand,
    ceiling: Ceiling,
    failures: FailureLimit,
}

impl Scaler {
    pub(crate) fn new(min: usize) -> Self {
        Self {
            min,
            max: min,
            demand: Demand::new(min),
            ceiling: Ceiling::new(min),
            failures: FailureLimit::default(),
        }
    }

    pub(crate) fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) {
        self.max = cx.max_workers();
        self.apply(cx);
    }

    pub(crate) fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        // Probes of a dependency that is down show nothing of the workers.
        if cx.view.situation.is_halted() {
            return;
        }
        self.failures.on_finish(cx, self.min, self.max);
        self.demand.on_finish(cx);
        self.ceiling.on_finish(cx, self.min..=self.max);
        self.apply(cx);
    }

    pub(crate) fn on_tick(
        &mut self,
        cx: &mut Context<'_, Ticked>,
        from_origin: Option<FromOrigin>,
    ) {
        if self.demand.on_tick(cx, from_origin) {
            self.ceiling.on_hang(cx.workers());
        }
        self.apply(cx);
    }

    fn apply<E>(&self, cx: &mut Context<'_, E>) {
        let most = self.ceiling.workers().min(self.failures.workers().unwrap_or(usize::MAX));
        cx.set_workers(self.demand.workers().min(most).max(self.min));
    }

    /// The number past which more workers are known to do no more successful work.
    pub(crate) fn useful_workers(&self) -> Option<usize> {
        let peak = self.ceiling.curve().and_then(|curve| curve.peak());
        peak.into_iter().chain(self.failures.workers()).min()
    }

    pub(crate) fn scaling(&self) -> Scaling {
        Scaling { min: self.min, max: self.max, curve: self.ceiling.curve() }
    }
}

/// What [automatic workers](crate::Builder::auto_workers) have learnt.
///
/// Service time is fitted against concurrency with the Universal Scalability Law: with n workers
/// busy it is 1 + σ(n − 1) + κn(n − 1) times that of one alone. The buffer runs the fewest workers
/// that serve the load within the target, and stays a little under the peak of throughput. While
/// that ceiling binds, it moves the count about 18% up and down in turn, to follow a change.
///
/// Only successful work counts. If errors or timeouts come with concurrency, the count is held
/// below where they begin; failures that fewer workers do not cure lower it only for a while.
///
/// The fit is good near the counts that have been run, and rough far from them.
#[derive(Clone, Debug)]
pub struct Scaling {
    min: usize,
    max: usize,
    curve: Option<Curve>,
}

impl Scaling {
    /// The fewest workers that may be chosen.
    pub fn min_workers(&self) -> usize {
        self.min
    }

    /// The most workers that may be chosen.
    pub fn max_workers(&self) -> usize {
        self.max
    }

    /// σ, the share of the work that is done one at a time. `None` until two counts have been run.
    pub fn sigma(&self) -> Option<f64> {
        Some(self.curve?.sigma())
    }

    /// κ, the cost that each pair of workers adds. `None` until two counts have been run.
    pub fn kappa(&self) -> Option<f64> {
        Some(self.curve?.kappa())
    }

    /// The count at which throughput peaks. `None` if no peak is in sight.
    pub fn peak_workers(&self) -> Option<usize> {
        self.curve?.peak()
    }
}

impl Display for Scaling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} to {} workers", self.min, self.max)?;
        if let Some(curve) = self.curve {
            write!(f, ", σ {}, κ {:.5}", Figure(Some(curve.sigma())), curve.kappa())?;
        }
        match self.peak_workers() {
            Some(peak) => write!(f, ", peak at {peak}"),
            None => f.write_str(", no peak in sight"),
        }
    }
}
