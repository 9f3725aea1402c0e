//! One way to set a contender up.

use std::fmt::{self, Debug, Display};
use std::sync::Arc;
use std::time::Duration;

use pushpace::Builder;
use pushpace::policy::Policy;
use pushpace::sim::Job;

use crate::scenario::Setup;

/// In a label, T is the target and S the mean service time.
#[derive(Clone)]
pub struct Variant {
    pub label: String,
    make: Arc<dyn Fn() -> Builder<Job> + Send + Sync>,
}

impl Variant {
    pub(super) fn new(
        label: impl Display,
        make: impl Fn() -> Builder<Job> + Send + Sync + 'static,
    ) -> Self {
        Self { label: label.to_string(), make: Arc::new(make) }
    }

    pub fn of(label: impl Display, setup: &Setup, policy: impl Policy + Clone + Sync) -> Self {
        let setup = setup.clone();
        Self::new(label, move || setup.builder().policy(policy.clone()))
    }

    pub fn builder(&self) -> Builder<Job> {
        (self.make)()
    }
}

impl Debug for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.label)
    }
}

pub(super) fn share_of(time: Duration, share: f64) -> Duration {
    let part = Duration::try_from_secs_f64(time.as_secs_f64() * share).unwrap_or(Duration::MAX);
    part.max(Duration::from_nanos(1))
}
