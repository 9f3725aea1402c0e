//! The load to plan for, which can be replayed heavier or with faster workers.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use pushpace::Builder;
use pushpace::sim::Job;

use super::rates::{self, Stream};
use crate::item::{Item, Rates};
use crate::output::{self, show};
use crate::scenario::{Jobs, MAX_WORKERS, Order, Scenario, Setup};
use crate::trace::{MAX_ROWS, ReadAs, Trace};

/// Each step of a search runs the whole engine over an entangled scenario.
const MAX_ENTANGLED_ITEMS: u64 = 5_000_000;
/// Virtual time ends after 584 years.
const LONGEST_RUN: f64 = 200.0 * 365.0 * 86_400.0;

/// So many workers, at a multiple of the arrival rate and of their speed.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub workers: usize,
    pub load: f64,
    pub speed: f64,
}

impl Point {
    pub fn at(workers: usize) -> Self {
        Self { workers, load: 1.0, speed: 1.0 }
    }
}

enum Source {
    Rates {
        items: Vec<Item>,
        is_memoryless: bool,
    },
    Trace(Arc<Trace>),
    Scenario(Vec<Item>),
    /// Items that affect each other by more than taking a worker, as keys and contention do.
    Entangled {
        scenario: Box<Scenario>,
        seed: u64,
    },
}

pub struct Demand {
    pub name: String,
    source: Source,
    /// Before `load` and `speed`.
    rates: Rates,
    load: f64,
    speed: f64,
}

impl Demand {
    fn new(name: String, source: Source, rates: Rates) -> Self {
        Self { name, source, rates, load: 1.0, speed: 1.0 }
    }

    pub fn of_rates(
        gaps: Stream,
        service: Stream,
        count: Option<usize>,
        seed: u64,
    ) -> Result<Self> {
        let items = rates::draw(gaps, service, count, seed)?;
        let (count, arrival_rate) = (items.len(), gaps.mean.recip());
        let duration = count as f64 * gaps.mean;
        let rates = Rates { count, duration, arrival_rate, mean_service: service.mean };
        let is_memoryless = gaps.scv == 1.0 && service.scv == 1.0;
        let name = if is_memoryless {
            "Poisson arrivals and exponential service".to_owned()
        } else {
            format!("Arrival scv {} and service scv {}", gaps.scv, service.scv)
        };
        Ok(Self::new(name, Source::Rates { items, is_memoryless }, rates))
    }

    pub fn of_items(items: Vec<Item>) -> Result<Self> {
        let rates = Rates::of(items.iter().copied())?;
        Self::new(String::new(), Source::Scenario(items), rates).scaled(1.0, 1.0)
    }

    /// The same trace with its stamps taken as ends, where the file leaves that open.
    pub fn if_stamped_at_the_end(&self) -> Option<Self> {
        let Source::Trace(trace) = &self.source else { return None };
        Self::of_items(trace.if_stamped_at_the_end()?).ok()?.scaled(self.load, self.speed).ok()
    }

    pub fn read_as(&self) -> Option<&ReadAs> {
        let Source::Trace(trace) = &self.source else { return None };
        Some(&trace.read_as)
    }

    pub fn of_scenario(scenario: Scenario, seed: u64) -> Result<Self> {
        let Setup { keyed, order, weight_capacity, max_wait, pushback, .. } = &scenario.setup;
        let is_entangled = scenario.is_contended()
            || *keyed
            || *order != Order::default()
            || weight_capacity.is_some();
        let most = if is_entangled { MAX_ENTANGLED_ITEMS } else { MAX_ROWS };
        ensure!(scenario.items() <= most, "more than {} items, the limit", show::count(most));
        if max_wait.is_some() || pushback.is_some() {
            output::warn("the plan leaves out the scenario's max_wait and pushback");
        }
        let rates = Rates::of(scenario.jobs(seed).map(Item::from))?;
        let name = scenario.name.clone();
        let source = match scenario.trace() {
            Some(trace) => Source::Trace(Arc::clone(trace)),
            None if is_entangled => Source::Entangled { scenario: Box::new(scenario), seed },
            None => Source::Scenario(scenario.jobs(seed).map(Item::from).collect()),
        };
        Ok(Self::new(name, source, rates))
    }

    pub fn scaled(self, load: f64, speed: f64) -> Result<Self> {
        let scaled = Self { load, speed, ..self };
        ensure!(
            scaled.offered_load() < MAX_WORKERS as f64,
            "the load keeps {} workers busy, and a buffer has at most {}; are the units right?",
            show::number(scaled.offered_load()),
            show::count(MAX_WORKERS as u64)
        );
        let seconds = scaled.rates.duration / load + scaled.mean_service();
        ensure!(seconds < LONGEST_RUN, "the load would last more than 200 years, the limit");
        Ok(scaled)
    }

    pub fn count(&self) -> usize {
        self.rates.count
    }

    pub fn arrival_rate(&self) -> f64 {
        self.rates.arrival_rate * self.load
    }

    pub fn mean_service(&self) -> f64 {
        self.rates.mean_service / self.speed
    }

    pub fn offered_load(&self) -> f64 {
        self.arrival_rate() * self.mean_service()
    }

    pub fn utilisation(&self, point: Point) -> f64 {
        self.offered_load() * point.load / point.speed / point.workers as f64
    }

    /// Whether M/M/c describes it exactly.
    pub fn is_memoryless(&self) -> bool {
        matches!(self.source, Source::Rates { is_memoryless: true, .. })
    }

    /// Whether it goes on for ever, where a trace or a scenario ends.
    pub fn is_endless(&self) -> bool {
        matches!(self.source, Source::Rates { .. })
    }

    /// The items before any scaling, unless they are entangled.
    pub fn plain_items(&self) -> Option<&[Item]> {
        match &self.source {
            Source::Rates { items, .. } | Source::Scenario(items) => Some(items),
            Source::Trace(trace) => Some(trace.items()),
            Source::Entangled { .. } => None,
        }
    }

    /// An item's arrival and service time at a point, in nanoseconds.
    pub fn times(&self, item: Item, point: Point) -> (f64, f64) {
        let (load, speed) = (self.load * point.load, self.speed * point.speed);
        (item.arrival as f64 / load, item.service as f64 / speed)
    }

    pub fn jobs(&self, point: Point) -> impl Iterator<Item = Job> {
        let jobs: Jobs = match &self.source {
            Source::Entangled { scenario, seed } => scenario.jobs(*seed),
            _ => Box::new(self.plain_items().into_iter().flatten().map(|item| item.job())),
        };
        jobs.map(move |job| {
            let (arrival, service) = self.times(job.into(), point);
            job.at(Duration::from_nanos(arrival as u64), Duration::from_nanos(service as u64))
        })
    }

    /// How many places a waiting item needs: one key may fill only a quarter of the capacity.
    pub fn room_for_one(&self) -> usize {
        match &self.source {
            Source::Entangled { scenario, .. } if scenario.setup.keyed => 4,
            _ => 1,
        }
    }

    /// A buffer of this size, with whatever order, keys and weights the load calls for.
    pub fn builder(&self, workers: usize, capacity: usize) -> Builder<Job> {
        let own = match &self.source {
            Source::Entangled { scenario, .. } => scenario.setup.clone(),
            _ => Setup::default(),
        };
        let (min_workers, target, max_wait, pushback) = (None, None, None, None);
        Setup { workers, capacity, min_workers, target, max_wait, pushback, ..own }.builder()
    }
}
