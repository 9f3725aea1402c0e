//! The wait and the system time of an admitted item.

use std::sync::{Arc, OnceLock};

use super::super::checked::Checked;
use super::super::distribution::{Tail, TimeDistribution};
use super::super::geometric::Geometric;
use super::super::law::{Law, gamma_score, normal_survival};
use super::super::stages::Stages;
use super::super::table::Table;
use super::variability::Variability;

const GROUPS: f64 = 32.0;
const GRID_STEPS: usize = 80;

pub(super) fn of(
    queue: &Checked,
    variability: &Variability,
    ahead: Geometric,
    wait_probability: f64,
) -> (TimeDistribution, TimeDistribution) {
    let shared = Arc::new(Waiting {
        queue: queue.clone(),
        variability: variability.clone(),
        ahead,
        probability: wait_probability,
        tables: OnceLock::new(),
    });
    let time = |with_service| match queue.service.law {
        Law::Exponential => TimeDistribution::new(Stages {
            workers: queue.workers as f64,
            mean_service: queue.mean_service,
            wait_probability,
            ahead,
            with_service,
        }),
        _ => TimeDistribution::new(Time { waiting: Arc::clone(&shared), with_service }),
    };
    (time(false), time(true))
}

#[derive(Debug)]
struct Time {
    waiting: Arc<Waiting>,
    with_service: bool,
}

impl Tail for Time {
    fn mean(&self) -> f64 {
        let waiting = &self.waiting;
        waiting.queue.mean_service
            * (waiting.probability * waiting.mean() + f64::from(self.with_service))
    }

    fn survival(&self, time: f64) -> f64 {
        let Waiting { queue, probability, tables, .. } = &*self.waiting;
        let time = (time / queue.mean_service).min(1e100);
        let at_once = if self.with_service { queue.service.law.survival(time) } else { 0.0 };
        if *probability == 0.0 {
            return at_once;
        }
        let (wait, service) = tables.get_or_init(|| self.waiting.tabulate());
        let after_waiting = if self.with_service {
            wait.survival_of_sum(service, time)
        } else {
            wait.survival(time)
        };
        probability * after_waiting + (1.0 - probability) * at_once
    }
}

/// The wait of an item that finds no free worker.
#[derive(Debug)]
struct Waiting {
    queue: Checked,
    variability: Variability,
    ahead: Geometric,
    probability: f64,
    /// The wait and the service time. Only quantiles need them.
    tables: OnceLock<(Table, Arc<Table>)>,
}

/// The items that find about the same number waiting.
struct Group {
    share: f64,
    mean: f64,
    scv: f64,
}

impl Waiting {
    fn mean(&self) -> f64 {
        (self.ahead.mean() + self.variability.first_completion) / self.queue.workers as f64
    }

    /// The variability of the time to the first completion: the least of the workers' residuals.
    fn first_completion_scv(&self, service: &Table) -> f64 {
        let workers = self.queue.workers as f64;
        let (mut mean, mut square, mut from, mut to) = (0.0, 0.0, 0.0_f64, 0.02 / workers);
        for _ in 0..GRID_STEPS {
            let middle = from.midpoint(to);
            let none_done = (service.excess(middle) / service.mean()).powf(workers);
            mean += none_done * (to - from);
            square += 2.0 * middle * none_done * (to - from);
            (from, to) = (to, to * 1.15);
        }
        let scv = square / (mean * mean) - 1.0;
        if scv >= 1.0 {
            return 1.0 + (scv - 1.0) * 0.75;
        }
        // An arrival that only just misses a free worker waits for a memoryless time.
        let usual = (1.0 + self.variability.completions.scv) / 2.0;
        scv + (1.0 - scv) * (1.0 - self.variability.first_completion / usual).clamp(0.0, 1.0)
    }

    fn groups(&self, service: &Table) -> Vec<Group> {
        let Geometric { ln_ratio, count, total } = self.ahead;
        let first = self.variability.first_completion;
        let first_variance = first * first * self.first_completion_scv(service);
        let likely = count.min((16.0 / ln_ratio.abs()).ceil());
        let width = (likely / GROUPS).ceil();
        let lowest = if ln_ratio > 0.0 { count - likely } else { 0.0 };
        let group = |index: usize| {
            let offset = index as f64 * width;
            let size = width.min(likely - offset).max(1.0);
            let within = Geometric::new(ln_ratio, size);
            let from_likeliest = if ln_ratio > 0.0 { likely - offset - size } else { offset };
            let ahead = lowest + offset + within.mean();
            let variance =
                ahead * self.queue.service.scv + first_variance + (size * size - 1.0) / 12.0;
            Group {
                share: (-ln_ratio.abs() * from_likeliest).exp() * within.total / total,
                mean: (ahead + first) / self.queue.workers as f64,
                scv: (variance / (ahead + first).powi(2)).max(1e-12),
            }
        };
        (0..(likely / width).ceil() as usize).map(group).collect()
    }

    fn tabulate(&self) -> (Table, Arc<Table>) {
        let service = self.variability.completions.law.table();
        let (groups, mean) = (self.groups(&service), self.mean());
        let spread = |group: &Group| {
            group.share * ((group.mean - mean).powi(2) + group.scv * group.mean.powi(2))
        };
        let deviation = groups.iter().map(spread).sum::<f64>().sqrt().min(mean);
        // With few workers, a heavy tail of service shows through in the wait.
        let heaviness = ((self.queue.service.scv - 1.0) / 4.0).clamp(0.0, 1.0)
            / (self.queue.workers as f64).sqrt();
        // The grid is fine near the mean, and reaches far into the tail.
        let lowest = -(mean / deviation).asinh().min(3.5);
        let pairs = (0..=GRID_STEPS).map(|step| {
            let position = lowest + (5.0 - lowest) * step as f64 / GRID_STEPS as f64;
            let time = (mean + deviation * position.sinh()).max(0.0);
            let beyond = groups.iter().map(|group| group.share * group.survival(time, heaviness));
            (time, if time == 0.0 { 1.0 } else { beyond.sum() })
        });
        (Table::new(pairs), service)
    }
}

impl Group {
    /// A gamma law, blended with a log-normal for a heavier tail.
    fn survival(&self, time: f64, heaviness: f64) -> f64 {
        let multiple = time / self.mean;
        let gamma = normal_survival(gamma_score(multiple.cbrt(), self.scv));
        let blend = heaviness.max((self.scv - 1.0).min(1.0));
        if blend == 0.0 {
            return gamma;
        }
        gamma + blend * (Law::lognormal(self.scv).survival(multiple) - gamma)
    }
}
