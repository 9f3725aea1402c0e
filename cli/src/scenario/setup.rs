//! A buffer's settings, as a scenario and the flags give them.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::Duration;

use pushpace::policy::Pushback;
use pushpace::sim::Job;
use pushpace::{Buffer, Builder, Discipline, Target};

use super::Batching;
use crate::duration;

/// The library's own limit.
pub const MAX_WORKERS: usize = 1_000_000;
const ADAPTIVE_LIFO_WAIT: Duration = Duration::from_millis(100);

/// Everything about a buffer but its policy.
#[derive(Clone, Debug, PartialEq)]
pub struct Setup {
    /// The most, if `min_workers` makes them automatic.
    pub workers: usize,
    pub min_workers: Option<usize>,
    pub capacity: usize,
    pub target: Option<Target>,
    pub max_wait: Option<Duration>,
    pub pushback: Option<Pushback>,
    pub order: Order,
    pub priority_ageing: Option<Duration>,
    /// By tenant. Those beyond the list weigh 1.
    pub tenant_weights: Vec<u32>,
    pub max_tenants: Option<usize>,
    pub batch: Option<Batching>,
    pub keyed: bool,
    pub key_capacity: Option<usize>,
    pub weight_capacity: Option<usize>,
}

/// The library's defaults.
impl Default for Setup {
    fn default() -> Self {
        Self {
            workers: 1,
            min_workers: None,
            capacity: 1024,
            target: None,
            max_wait: None,
            pushback: None,
            order: Order::default(),
            priority_ageing: None,
            tenant_weights: Vec::new(),
            max_tenants: None,
            batch: None,
            keyed: false,
            key_capacity: None,
            weight_capacity: None,
        }
    }
}

impl Setup {
    /// A builder with these settings and the default policy.
    pub fn builder(&self) -> Builder<Job> {
        let builder = Buffer::builder("simulated").capacity(self.capacity);
        let builder = match self.min_workers {
            Some(min) => builder.auto_workers(min..=self.workers),
            None => builder.workers(self.workers),
        };
        let builder = set(builder, self.target, Builder::target);
        let builder = set(builder, self.max_wait, Builder::max_wait);
        let builder = set(builder, self.pushback.clone(), Builder::pushback);
        let mut builder = set(builder, self.weight_capacity, |builder, budget| {
            builder.weight(Job::weight).weight_capacity(budget)
        });
        if self.keyed {
            builder = set(builder.key(Job::key), self.key_capacity, Builder::key_capacity);
        }
        self.ordered(set(builder, self.batch, |builder, it| {
            builder.batches(it.batch()).simulated()
        }))
    }

    /// The same buffer with all its times divided by `speed`, but for the pushback's.
    pub(super) fn sped_up(&self, speed: f64) -> Self {
        let scale = |time: Duration| super::shortened(time, speed).max(Duration::from_nanos(1));
        let target = |it: Target| Target::new(scale(it.latency())).at_quantile(it.quantile());
        Self {
            target: self.target.map(target),
            max_wait: self.max_wait.map(scale),
            priority_ageing: self.priority_ageing.map(scale),
            order: match self.order {
                Order::Single(Discipline::AdaptiveLifo(wait)) => {
                    Order::Single(Discipline::AdaptiveLifo(scale(wait)))
                }
                order => order,
            },
            ..self.clone()
        }
    }

    fn ordered(&self, builder: Builder<Job>) -> Builder<Job> {
        match self.order {
            Order::Single(discipline) => builder.discipline(discipline),
            Order::Priority => {
                let builder = builder.priority(Job::priority);
                set(builder, self.priority_ageing, Builder::priority_ageing)
            }
            Order::RoundRobin => {
                let weights = self.tenant_weights.clone();
                let weight = move |job: &Job| weights.get(job.tenant() as usize).map_or(1, |w| *w);
                let builder = builder.tenant(Job::tenant).tenant_weight(weight);
                set(builder, self.max_tenants, Builder::max_tenants)
            }
        }
    }
}

fn set<V>(
    builder: Builder<Job>,
    value: Option<V>,
    setter: impl FnOnce(Builder<Job>, V) -> Builder<Job>,
) -> Builder<Job> {
    match value {
        Some(value) => setter(builder, value),
        None => builder,
    }
}

impl Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.min_workers, self.workers) {
            (Some(min), max) => write!(f, "{min} to {max} workers")?,
            (None, 1) => f.write_str("1 worker")?,
            (None, workers) => write!(f, "{workers} workers")?,
        }
        write!(f, ", capacity {}", self.capacity)?;
        if let Some(target) = self.target {
            write!(f, ", target {target}")?;
        }
        if let Some(max_wait) = self.max_wait {
            write!(f, ", maximum wait {max_wait:?}")?;
        }
        if let Some(batch) = self.batch {
            write!(f, ", {batch}")?;
        }
        if self.order != Order::default() {
            write!(f, ", {}", self.order)?;
        }
        Ok(())
    }
}

/// The order of service: the value of `discipline`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    /// One queue, whatever the items' labels.
    Single(Discipline),
    Priority,
    RoundRobin,
}

impl Default for Order {
    fn default() -> Self {
        Self::Single(Discipline::Fifo)
    }
}

impl FromStr for Order {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let adaptive = |wait| Self::Single(Discipline::AdaptiveLifo(wait));
        Ok(match words(text)[..] {
            ["fifo"] => Self::Single(Discipline::Fifo),
            ["lifo"] => Self::Single(Discipline::Lifo),
            ["adaptive-lifo"] => adaptive(ADAPTIVE_LIFO_WAIT),
            ["adaptive-lifo", wait] => adaptive(duration::parse(wait)?),
            ["priority"] => Self::Priority,
            ["round-robin"] => Self::RoundRobin,
            _ => {
                let known =
                    "fifo, lifo, adaptive-lifo, adaptive-lifo:WAIT, priority or round-robin";
                return Err(format!("expected {known}"));
            }
        })
    }
}

impl Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Single(Discipline::AdaptiveLifo(wait)) => {
                write!(f, "adaptive-lifo:{}", duration::exact(*wait))
            }
            Self::Single(Discipline::Lifo) => f.write_str("lifo"),
            Self::Single(_) => f.write_str("fifo"),
            Self::Priority => f.write_str("priority"),
            Self::RoundRobin => f.write_str("round-robin"),
        }
    }
}

pub(super) fn parse_pushback(text: &str) -> Result<Pushback, String> {
    use duration::parse as time;
    Ok(match words(text)[..] {
        ["fixed", delay] => Pushback::fixed(time(delay)?),
        ["on-full-fixed", delay] => Pushback::on_full_fixed(time(delay)?),
        ["linear", delay] => Pushback::linear(time(delay)?),
        ["on-full-exponential", base, cap] => {
            Pushback::on_full_exponential(time(base)?, time(cap)?)
        }
        ["threshold", fill, initial, step] => {
            let fill = fill.parse().map_err(|_| "FILL must be a whole number")?;
            Pushback::threshold(fill, time(initial)?, time(step)?)
        }
        _ => {
            let known = "fixed:DELAY, on-full-fixed:DELAY, linear:DELAY, \
                         on-full-exponential:BASE,CAP or threshold:FILL,INITIAL,STEP";
            return Err(format!("expected {known}"));
        }
    })
}

fn words(text: &str) -> Vec<&str> {
    text.split([':', ',']).map(str::trim).collect()
}
