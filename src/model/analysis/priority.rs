//! M/M/1 with classes of priority. Means are Cobham's, and distributions come from transforms.

use std::sync::Arc;

use super::inversion::{Complex, Inverted, Transform};
use crate::model::distribution::TimeDistribution;
use crate::model::error::{ModelError, count_up_to, positive, stable};

const MOST_CLASSES: usize = 100;
const MOST_STEPS: usize = 100;

/// One worker that serves the highest class first, and each class first in, first out. Arrivals
/// are Poisson, service is exponential and the queue is unbounded.
///
/// ```
/// use pushpace::model::Priorities;
///
/// let queue = Priorities::new().class(0.3, 1.0).class(0.4, 1.0);
/// let classes = queue.solve()?;
/// assert!((classes[0].system_time().mean() - 2.0).abs() < 1e-9);
///
/// // With preemption the highest class has the worker to itself.
/// let classes = queue.preemptive(true).solve()?;
/// assert!((classes[0].system_time().quantile(0.99)? - 6.5788).abs() < 1e-4);
/// assert!((classes[1].system_time().mean() - 4.7619).abs() < 1e-4);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
pub struct Priorities {
    classes: Vec<Class>,
    preemptive: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Class {
    arrival_rate: f64,
    mean_service: f64,
}

impl Class {
    fn load(&self) -> f64 {
        self.arrival_rate * self.mean_service
    }

    /// The transform of its service time.
    fn service(&self, s: Complex) -> Complex {
        (1.0 + s * self.mean_service).inv()
    }
}

fn total_load(classes: &[Class]) -> f64 {
    classes.iter().map(Class::load).sum()
}

impl Priorities {
    /// No classes yet, and no preemption.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a class below all earlier ones.
    pub fn class(mut self, arrival_rate: f64, mean_service: f64) -> Self {
        self.classes.push(Class { arrival_rate, mean_service });
        self
    }

    /// Whether a higher class interrupts a lower one's service, which later resumes.
    pub fn preemptive(self, preemptive: bool) -> Self {
        Self { preemptive, ..self }
    }

    /// The exact long-run behaviour of each class, the highest first.
    ///
    /// # Errors
    ///
    /// Unless there are 1 to 100 classes, every figure is above zero, and the total load is
    /// below 1.
    pub fn solve(&self) -> Result<Vec<ClassState>, ModelError> {
        count_up_to("number of classes", self.classes.len(), MOST_CLASSES)?;
        for (rank, class) in self.classes.iter().enumerate() {
            positive(&format!("arrival rate of class {rank}"), class.arrival_rate)?;
            positive(&format!("mean service time of class {rank}"), class.mean_service)?;
        }
        stable(total_load(&self.classes))?;
        Ok((0..self.classes.len()).map(|rank| self.state(rank)).collect())
    }

    fn state(&self, rank: usize) -> ClassState {
        let (own, preemptive) = (self.classes[rank], self.preemptive);
        let felt = if preemptive { &self.classes[..=rank] } else { &self.classes };
        let higher = total_load(&felt[..rank]);
        let residual: f64 = felt.iter().map(|class| class.load() * class.mean_service).sum();
        let mut wait = residual / ((1.0 - higher) * (1.0 - total_load(&felt[..=rank])));
        let mut waits = total_load(felt);
        if preemptive {
            wait += own.mean_service * higher / (1.0 - higher);
            let interruptions: f64 = felt[..rank].iter().map(|class| class.arrival_rate).sum();
            let odds = interruptions * own.mean_service;
            waits = (waits + odds) / (1.0 + odds);
        }
        let felt: Arc<[Class]> = felt.into();
        let time = |with_service, mean, above_zero| {
            let transform = ClassTime { felt: Arc::clone(&felt), rank, preemptive, with_service };
            TimeDistribution::new(Inverted { transform, mean, above_zero })
        };
        ClassState {
            class: own,
            wait: time(false, wait, waits),
            system_time: time(true, wait + own.mean_service, 1.0),
        }
    }
}

#[derive(Debug)]
struct ClassTime {
    /// The classes that can delay this one.
    felt: Arc<[Class]>,
    rank: usize,
    preemptive: bool,
    with_service: bool,
}

impl ClassTime {
    /// How much the argument of a transform grows when higher classes interrupt the time that it
    /// describes: the root of Kendall's equation for their busy period, by Newton's method.
    fn interruption(&self, s: Complex) -> Complex {
        let higher = &self.felt[..self.rank];
        let mut extra = Complex::from(higher.iter().map(|class| class.arrival_rate).sum::<f64>());
        for _ in 0..MOST_STEPS {
            let [mut value, mut curve, mut slope] = [Complex::ZERO; 3];
            for class in higher {
                let service = class.service(s + extra);
                let share = service * class.load();
                value += share * (s + extra);
                slope += share * service;
                curve += share * service * (s + extra).powu(2) * class.mean_service;
            }
            // This form of the step has no difference of close values, however small the root.
            let newton = (curve + slope * s) / (1.0 - slope);
            let next = if newton.re >= 0.0 { newton } else { value };
            if (next - std::mem::replace(&mut extra, next)).l1_norm() <= 1e-14 * next.l1_norm() {
                break;
            }
        }
        extra
    }
}

impl Transform for ClassTime {
    fn at(&self, s: Complex) -> Complex {
        let own = self.felt[self.rank];
        let extra = self.interruption(s);
        let slowed = s + extra;
        let busy = |classes: &[Class]| -> Complex {
            classes.iter().map(|class| class.service(slowed) * class.load()).sum()
        };
        let (ahead, lower) = self.felt.split_at(self.rank + 1);
        let until_start = (1.0 - total_load(&self.felt) + busy(lower)) / (1.0 - busy(ahead));
        let own_part = if self.with_service { s } else { Complex::ZERO };
        until_start * own.service(own_part + extra * f64::from(self.preemptive))
    }
}

/// The long-run behaviour of one class of [`Priorities`].
#[derive(Clone, Debug)]
pub struct ClassState {
    class: Class,
    wait: TimeDistribution,
    system_time: TimeDistribution,
}

impl ClassState {
    /// The share of the worker's time that this class takes.
    pub fn utilisation(&self) -> f64 {
        self.class.load()
    }

    /// The mean number of its items waiting or in service.
    pub fn mean_in_system(&self) -> f64 {
        self.class.arrival_rate * self.system_time.mean()
    }

    /// The time for which an item is not being served, interruptions included.
    pub fn wait(&self) -> &TimeDistribution {
        &self.wait
    }

    /// The time from arrival to the end of service.
    pub fn system_time(&self) -> &TimeDistribution {
        &self.system_time
    }
}
