//! What a simulated call costs, beside its jobs' own service times.

use std::time::Duration;

use rand_pcg::Pcg64Mcg;

use super::Law;
use crate::ConfigError;
use crate::time::{Nanos, SECOND, nanos, nearest, seconds};

/// The cost of a call that serves a [`Batch`](crate::Batch) of jobs.
///
/// A call for n jobs takes `fixed + (the sum of their service times) · (1 + n / doubles_at)`,
/// times a log-normal noise with a mean of 1. Its first job's cost applies. In a buffer without
/// batches, each job is a call of its own.
///
/// ```
/// # use std::time::Duration;
/// use pushpace::sim::{BatchCost, Job, Simulation};
/// use pushpace::{Batch, Buffer};
///
/// let ms = Duration::from_millis;
/// let cost = BatchCost::new(ms(20)).doubles_at(128)?;
/// let job = Job::new(ms(0), ms(1)).with_batch_cost(cost);
/// let buffer = Buffer::builder("rows").batches(Batch::fixed(64).linger(ms(10))).simulated();
/// let run = Simulation::new(buffer).run([job; 64])?;
/// assert_eq!(run.system_times().max(), Some(ms(20 + 96)));
/// # Ok::<(), pushpace::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct BatchCost {
    pub(super) mean: CallCost,
    noise: Option<Law>,
}

/// A job's own draw of a [`BatchCost`]. It is small, since every job carries one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct CallCost {
    fixed: Nanos,
    doubles_at: f32,
    factor: f32,
}

impl BatchCost {
    /// Every call takes this long on top of its jobs.
    pub fn new(fixed: Duration) -> Self {
        Self { mean: CallCost { fixed: nanos(fixed), ..CallCost::default() }, noise: None }
    }

    /// Makes each job slower as its batch grows, so that in a batch of this size it takes twice as
    /// long. Fails if `size` is 0.
    pub fn doubles_at(self, size: usize) -> Result<Self, ConfigError> {
        if size == 0 {
            return Err(ConfigError::new("doubles_at", size, "at least 1"));
        }
        Ok(Self { mean: CallCost { doubles_at: size as f32, ..self.mean }, ..self })
    }

    /// Makes the time of whole calls vary, in the jobs of a [`Phase`](super::Phase). Fails unless
    /// `cv` is from 0 to 1,000.
    pub fn cv(self, cv: f64) -> Result<Self, ConfigError> {
        Ok(Self { noise: Some(Law::lognormal_cv(Duration::from_secs(1), cv)?), ..self })
    }

    pub(super) fn draw(&self, rng: &mut Pcg64Mcg) -> CallCost {
        let factor = seconds(self.noise.map_or(SECOND, |noise| noise.draw(rng)));
        CallCost { factor: factor as f32, ..self.mean }
    }
}

impl Default for CallCost {
    fn default() -> Self {
        Self { fixed: 0, doubles_at: f32::INFINITY, factor: 1.0 }
    }
}

impl CallCost {
    /// With no contention.
    pub(super) fn of(&self, services: impl Iterator<Item = Nanos>) -> Nanos {
        let add = |(count, sum): (f64, Nanos), service| (count + 1.0, sum.saturating_add(service));
        let (count, own) = services.fold((0.0, 0), add);
        if *self == Self::default() {
            return own;
        }
        let crowded = own as f64 * (1.0 + count / f64::from(self.doubles_at));
        nearest((self.fixed as f64 + crowded) * f64::from(self.factor))
    }
}
