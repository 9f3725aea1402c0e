//! Seeded synthetic load.

use std::ops::RangeInclusive;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{BatchCost, Contention, Job, Law};
use crate::ConfigError;
use crate::time::{self, Nanos};

/// A run of items with one law for the gaps before them and one for their service times.
#[derive(Clone, Debug, PartialEq)]
pub struct Phase {
    items: u64,
    arrival: Law,
    service: Law,
    contention: Contention,
    batch_cost: BatchCost,
    classes: Shares,
    tenants: Shares,
    keys: u64,
    weights: RangeInclusive<usize>,
}

impl Phase {
    /// `items` jobs, each due one draw of `arrival` after the one before.
    pub fn new(items: u64, arrival: Law, service: Law) -> Self {
        Self {
            items,
            arrival,
            service,
            contention: Contention::default(),
            batch_cost: BatchCost::default(),
            classes: Shares::default(),
            tenants: Shares::default(),
            keys: 1,
            weights: 1..=1,
        }
    }

    /// Makes this phase's jobs slow each other down.
    #[must_use]
    pub fn contention(self, contention: Contention) -> Self {
        Self { contention, ..self }
    }

    /// Sets what a call for this phase's jobs costs, beside their own service times.
    #[must_use]
    pub fn batch_cost(self, batch_cost: BatchCost) -> Self {
        Self { batch_cost, ..self }
    }

    /// Draws priority classes 0, 1, ... in these proportions. Fails unless there are 1 to 256,
    /// none negative and not all zero.
    pub fn classes(self, shares: &[f64]) -> Result<Self, ConfigError> {
        let classes = Shares::new("classes", shares, 1 << u8::BITS)?;
        Ok(Self { classes, ..self })
    }

    /// Draws tenants 0, 1, ... in these proportions. Fails unless there are 1 to 65,536, none
    /// negative and not all zero.
    pub fn tenants(self, shares: &[f64]) -> Result<Self, ConfigError> {
        let tenants = Shares::new("tenants", shares, 1 << u16::BITS)?;
        Ok(Self { tenants, ..self })
    }

    /// Draws keys uniformly from `0..keys`. Fails if `keys` is 0.
    pub fn keys(self, keys: u64) -> Result<Self, ConfigError> {
        if keys == 0 {
            return Err(ConfigError::new("keys", keys, "at least 1"));
        }
        Ok(Self { keys, ..self })
    }

    /// Draws weights uniformly from a range. Fails if it is empty.
    pub fn weights(self, weights: RangeInclusive<usize>) -> Result<Self, ConfigError> {
        if weights.is_empty() {
            let valid = "a range whose minimum is at most its maximum";
            return Err(ConfigError::new("weights", weights, valid));
        }
        Ok(Self { weights, ..self })
    }

    fn label(&self, mut job: Job, rng: &mut Pcg64Mcg) -> Job {
        job.call = self.batch_cost.draw(rng);
        job.with_contention(self.contention)
            .with_priority(self.classes.draw(rng) as u8)
            .with_tenant(self.tenants.draw(rng) as u32)
            .with_key(rng.random_range(0..self.keys))
            .with_weight(rng.random_range(self.weights.clone()))
    }
}

/// Running sums of proportions.
#[derive(Clone, Debug, Default, PartialEq)]
struct Shares(Vec<f64>);

impl Shares {
    fn new(name: &str, shares: &[f64], most: usize) -> Result<Self, ConfigError> {
        if !(1..=most).contains(&shares.len()) {
            let valid = format!("a list of 1 to {most} shares");
            return Err(ConfigError::new(name, format_args!("a list of {}", shares.len()), valid));
        }
        let mut total = 0.0;
        let add = |share: &f64| {
            total += share;
            total
        };
        let sums = shares.iter().map(add).collect();
        if !(total.is_finite() && total > 0.0) || shares.iter().any(|share| *share < 0.0) {
            let valid = "finite shares, none negative and not all zero";
            return Err(ConfigError::new(name, shares, valid));
        }
        Ok(Self(sums))
    }

    fn draw(&self, rng: &mut Pcg64Mcg) -> usize {
        self.0.split_last().map_or(0, |(total, before)| {
            let point = rng.random::<f64>() * total;
            before.partition_point(|sum| *sum <= point)
        })
    }
}

/// Phases that run in order, some number of times.
///
/// ```
/// use std::time::Duration;
/// use pushpace::sim::{Law, Phase, Workload};
///
/// let gaps = Law::exponential(Duration::from_millis(30));
/// let service = Law::lognormal_cv(Duration::from_millis(200), 0.5)?;
/// let workload = Workload::new([Phase::new(500, gaps, service)]).repeat(2);
/// assert_eq!(workload.jobs(7).count(), 1000);
/// assert!(workload.jobs(7).eq(workload.jobs(7)));
/// # Ok::<(), pushpace::ConfigError>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Workload {
    phases: Vec<Phase>,
    repeat: u64,
}

impl Workload {
    /// Runs the phases once.
    pub fn new(phases: impl IntoIterator<Item = Phase>) -> Self {
        let phases = phases.into_iter().filter(|phase| phase.items > 0).collect();
        Self { phases, repeat: 1 }
    }

    /// Runs the phases this many times, with fresh draws each time.
    #[must_use]
    pub fn repeat(self, repeat: u64) -> Self {
        Self { repeat, ..self }
    }

    /// How many jobs there are.
    pub fn items(&self) -> u64 {
        let once = self.phases.iter().map(|phase| phase.items);
        once.fold(0, u64::saturating_add).saturating_mul(self.repeat)
    }

    /// The jobs for a seed, in order of arrival.
    ///
    /// Gaps, service times and labels are drawn apart, so changing one leaves the others as they
    /// were.
    pub fn jobs(&self, seed: u64) -> impl Iterator<Item = Job> + Clone {
        let mut seeds = Pcg64Mcg::seed_from_u64(seed);
        let mut stream = || Pcg64Mcg::seed_from_u64(seeds.random());
        let (mut gaps, mut services, mut labels) = (stream(), stream(), stream());
        let mut phases =
            self.phases.iter().cycle().flat_map(|phase| (0..phase.items).map(move |_| phase));
        let mut clock: Nanos = 0;
        // Counting them tells `collect` how many there are.
        (0..self.items()).map(move |_| {
            let phase = phases.next().expect("the phases cycle, and one has items");
            clock = clock.saturating_add(phase.arrival.draw(&mut gaps));
            let service = phase.service.draw(&mut services);
            phase.label(Job::new(time::duration(clock), time::duration(service)), &mut labels)
        })
    }
}
