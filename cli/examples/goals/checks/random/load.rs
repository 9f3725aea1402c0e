//! Draws a whole load from a seed: its workers, arrivals, service times and target.

use std::fmt::{self, Display};
use std::time::Duration;

use pushpace::sim::Job;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, StandardNormal};
use rand_pcg::Pcg64Mcg;

/// Enough that an allowance of 1% is a hundred items, and chance moves it by a tenth.
const ITEMS: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrivals {
    Poisson,
    Clockwork,
    /// Bursts of one size, evenly spaced.
    Bursts,
    /// Bursts of random size at random times.
    Clumps,
    /// Poisson arrivals, between silences.
    OnAndOff,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Constant,
    Exponential,
    HeavyTailed,
    TwoSpeeds,
    /// A few items take longer than the target by themselves.
    RareSlow,
    /// The handler turns several times slower and recovers, again and again.
    Shifting,
}

#[derive(Clone, Debug)]
pub struct RandomLoad {
    pub seed: u64,
    pub arrivals: Arrivals,
    pub service: Service,
    pub workers: usize,
    /// The work offered, as a share of what the workers can do.
    pub load: f64,
    pub target: Duration,
    pub jobs: Vec<Job>,
}

struct Dice(Pcg64Mcg);

impl Dice {
    /// Even on a logarithmic scale.
    fn between(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.0.random())
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())]
    }

    fn chance(&mut self, share: f64) -> bool {
        self.0.random_bool(share)
    }

    fn exponential(&mut self) -> f64 {
        self.0.sample(Exp1)
    }

    /// With a mean of 1 and a standard deviation of `cv`.
    fn lognormal(&mut self, cv: f64) -> f64 {
        let sigma = (cv * cv).ln_1p().sqrt();
        (sigma * (self.0.sample::<f64, _>(StandardNormal) - sigma / 2.0)).exp()
    }

    fn items(&mut self, mut draw: impl FnMut(&mut Self) -> f64) -> Vec<f64> {
        (0..ITEMS).map(|_| draw(self)).collect()
    }

    /// Whether each item begins a new group. The sizes of the groups come from `size`.
    fn groups(&mut self, mut size: impl FnMut(&mut Self) -> f64) -> Vec<bool> {
        let mut firsts = Vec::with_capacity(ITEMS);
        while firsts.len() < ITEMS {
            firsts.push(true);
            firsts.resize((firsts.len() + size(self) as usize).min(ITEMS), false);
        }
        firsts
    }
}

impl RandomLoad {
    pub fn new(seed: u64) -> Self {
        use {Arrivals::*, Service::*};
        let dice = &mut Dice(Pcg64Mcg::seed_from_u64(seed));
        let arrivals = dice.pick(&[Poisson, Clockwork, Bursts, Clumps, OnAndOff]);
        let service =
            dice.pick(&[Constant, Exponential, HeavyTailed, TwoSpeeds, RareSlow, Shifting]);
        let workers = dice.between(1.0, 65.0) as usize;
        let load = dice.between(0.15, 2.5);
        let mean_service = dice.between(0.001, 2.0);

        let mut times = service.times(dice);
        let target = p99(times.clone()) * dice.between(2.0, 10.0);
        if service == RareSlow {
            let (share, time) = (dice.between(0.002, 0.03), target * dice.between(1.2, 3.0));
            times.iter_mut().filter(|_| dice.chance(share)).for_each(|slow| *slow = time);
        }
        let gaps = arrivals.gaps(workers, dice);

        let unit = mean_service / mean(&times);
        let gap_unit = mean_service / workers as f64 / load / mean(&gaps);
        let mut clock = 0.0;
        let job = |(gap, time): (&f64, &f64)| {
            clock += gap * gap_unit;
            Job::new(Duration::from_secs_f64(clock), Duration::from_secs_f64(time * unit))
        };
        let jobs = gaps.iter().zip(&times).map(job).collect();
        let target = Duration::from_secs_f64(target * unit);
        Self { seed, arrivals, service, workers, load, target, jobs }
    }

    /// The true p99 of service time, as a share of the target.
    pub fn slow_share_of_target(&self) -> f64 {
        p99(self.jobs.iter().map(|job| job.service().div_duration_f64(self.target)).collect())
    }
}

impl Service {
    /// In any unit.
    fn times(self, dice: &mut Dice) -> Vec<f64> {
        match self {
            Self::Constant => vec![1.0; ITEMS],
            Self::Exponential => dice.items(Dice::exponential),
            Self::HeavyTailed => {
                let cv = dice.between(1.0, 3.0);
                dice.items(|dice| dice.lognormal(cv))
            }
            Self::TwoSpeeds => {
                let (share, slow) = (dice.between(0.03, 0.3), dice.between(4.0, 30.0));
                let cv = dice.pick(&[0.0, 0.2]);
                dice.items(|dice| dice.lognormal(cv) * if dice.chance(share) { slow } else { 1.0 })
            }
            Self::RareSlow => {
                let cv = dice.pick(&[0.0, 0.3, 0.7]);
                dice.items(|dice| dice.lognormal(cv))
            }
            Self::Shifting => {
                let (cv, slow) = (dice.between(0.1, 0.8), dice.between(1.5, 6.0));
                let mut is_slow = dice.chance(0.5);
                let changes = dice.groups(|dice| dice.between(800.0, 4000.0));
                let time = |changes: bool| {
                    is_slow ^= changes;
                    dice.lognormal(cv) * if is_slow { slow } else { 1.0 }
                };
                changes.into_iter().map(time).collect()
            }
        }
    }
}

impl Arrivals {
    /// The gap before each item, in any unit.
    fn gaps(self, workers: usize, dice: &mut Dice) -> Vec<f64> {
        // From one item for each worker to thirty, and at least twenty bursts in a load.
        let size = (workers as f64 * dice.between(1.0, 30.0)).clamp(2.0, ITEMS as f64 / 20.0);
        let within_burst = dice.pick(&[0.0, 0.02]);
        match self {
            Self::Poisson => dice.items(Dice::exponential),
            Self::Clockwork => vec![1.0; ITEMS],
            Self::Bursts => {
                let gap = |is_first| if is_first { size } else { within_burst };
                dice.groups(|_| size).into_iter().map(gap).collect()
            }
            Self::Clumps => {
                let firsts = dice.groups(|dice| size * dice.exponential());
                let gap = |first| dice.exponential() * if first { size } else { within_burst };
                firsts.into_iter().map(gap).collect()
            }
            Self::OnAndOff => {
                let (size, off_to_on) = (dice.between(50.0, 500.0), dice.between(0.5, 5.0));
                let firsts = dice.groups(|dice| size * dice.exponential());
                let gap = |first| dice.exponential() * if first { size * off_to_on } else { 1.0 };
                firsts.into_iter().map(gap).collect()
            }
        }
    }
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn p99(mut values: Vec<f64>) -> f64 {
    let rank = values.len() * 99 / 100;
    *values.select_nth_unstable_by(rank, f64::total_cmp).1
}

impl Display for RandomLoad {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, arrivals, service, workers, load, target, .. } = self;
        let mean = self.jobs.iter().map(Job::service).sum::<Duration>() / self.jobs.len() as u32;
        write!(f, "seed {seed}: {arrivals:?}, {service:?}, load {load:.2}, ")?;
        write!(f, "{workers} x {mean:.1?}, target {target:.1?}")
    }
}
