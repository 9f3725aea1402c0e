//! Our implementations of published algorithms, to compare against. They are written from the
//! algorithms' formulas, on the public [`Policy`](pushpace::policy::Policy) trait.

mod clipper;
mod flink;
mod folly;
mod loadshedder;
pub mod netflix;
mod per_phase;
mod spark;

use std::time::Duration;

use pushpace::policy::{Admission, Context, Finished, Offered};

pub use clipper::Clipper;
pub use flink::Debloat;
pub use folly::FollyCoDel;
pub use loadshedder::LoadShedder;
pub use per_phase::WorkersPerPhase;
pub use spark::RateEstimator;

/// What becomes of an item that a rival has no room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenFull {
    Wait,
    Reject,
}

impl WhenFull {
    fn answer(self, cx: &Context<'_, Offered>) -> Admission {
        if self == Self::Wait || cx.has_room() { Admission::admit() } else { Admission::reject() }
    }
}

/// Completions for each second that the workers were not idle.
#[derive(Clone, Copy, Debug, Default)]
struct ProcessingRate {
    completions: f64,
    busy: Duration,
}

impl ProcessingRate {
    fn add(&mut self, cx: &Context<'_, Finished>) {
        self.completions += 1.0;
        self.busy = self.busy.saturating_add(cx.service_time());
    }

    /// The rate since the last call, if anything was measured.
    fn take(&mut self, workers: usize) -> Option<f64> {
        let Self { completions, busy } = std::mem::take(self);
        (!busy.is_zero()).then(|| completions * workers as f64 / busy.as_secs_f64())
    }
}
