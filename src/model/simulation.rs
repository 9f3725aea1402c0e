//! A simulation of any single queue, for the classes that have no formula.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, Gamma, StandardNormal};
use rand_pcg::Pcg64Mcg;

use super::checked::{Checked, ServiceOrder};
use super::distribution::TimeDistribution;
use super::error::{ModelError, within};
use super::law::Law;
use super::steady_state::{Method, SteadyState};

const LEAST_ARRIVALS: f64 = 100.0;
const MOST_ARRIVALS: f64 = 2e7;
/// Past this ratio of the gaps to the service time, or its inverse, the clock would round one away.
const MOST_LOAD: f64 = 1e6;

pub(super) fn run(
    queue: &Checked,
    population: Option<usize>,
    order: ServiceOrder,
    arrivals: usize,
    seed: u64,
) -> Result<SteadyState, ModelError> {
    within("simulated arrivals", arrivals as f64, LEAST_ARRIVALS, MOST_ARRIVALS)?;
    within("arrival rate × service time", queue.offered_load(), MOST_LOAD.recip(), MOST_LOAD)?;
    let mut run = Run {
        queue,
        order,
        closed: population.is_some(),
        random: Pcg64Mcg::seed_from_u64(seed),
        now: 0.0,
        progress: 0.0,
        sources: BinaryHeap::new(),
        serving: BinaryHeap::new(),
        waiting: VecDeque::new(),
        tally: Tally::default(),
    };
    for _ in 0..population.unwrap_or(1) {
        // Regular sources would otherwise all send at once.
        let phase: f64 = run.random.random();
        run.schedule_arrival(phase);
    }
    let warm_up = arrivals / 10;
    run.until_offered(warm_up);
    // An overloaded queue has settled once it has been full, and any queue once it has turned over.
    let is_overloaded = population.is_none() && queue.offered_load() > queue.workers as f64;
    if (is_overloaded && run.tally.lost == 0) || run.tally.waits.len() < run.inside() {
        return Err(ModelError::unsolvable(format!(
            "the queue was still filling after {warm_up} simulated arrivals; simulate more, or a \
             smaller queue"
        )));
    }
    run.tally = Tally::default();
    run.until_offered(arrivals);
    run.steady_state(population)
}

/// Times are not negative, so their bits sort as they do.
type Instant = u64;

#[derive(Debug, Default)]
struct Tally {
    offered: usize,
    lost: usize,
    delayed: usize,
    time_with: Vec<f64>,
    waits: Vec<f64>,
    system_times: Vec<f64>,
}

/// The unit of time is the mean service time.
struct Run<'a> {
    queue: &'a Checked,
    order: ServiceOrder,
    closed: bool,
    random: Pcg64Mcg,
    now: f64,
    /// The service that an item would have had since the start. It lags the clock only while
    /// items share workers.
    progress: f64,
    sources: BinaryHeap<Reverse<Instant>>,
    /// The progress at which an item ends, its arrival and its service time.
    serving: BinaryHeap<Reverse<(Instant, Instant, Instant)>>,
    waiting: VecDeque<f64>,
    tally: Tally,
}

impl Run<'_> {
    fn inside(&self) -> usize {
        self.serving.len() + self.waiting.len()
    }

    fn most_inside(&self) -> usize {
        let places = self.queue.capacity.unwrap_or(usize::MAX);
        self.queue.workers.saturating_add(places)
    }

    fn until_offered(&mut self, arrivals: usize) {
        while self.tally.offered < arrivals {
            let speed = (self.queue.workers as f64 / self.serving.len() as f64).min(1.0);
            let arrival = self.sources.peek().map_or(f64::INFINITY, |at| f64::from_bits(at.0));
            let end = self.serving.peek().map_or(f64::INFINITY, |Reverse((at, ..))| {
                self.now + (f64::from_bits(*at) - self.progress) / speed
            });
            // A departure goes first in a tie, which rounding must not break.
            let departs = end <= arrival * (1.0 + 1e-14);
            let elapsed = (end.min(arrival) - self.now).max(0.0);
            let inside = self.inside();
            if self.tally.time_with.len() <= inside {
                self.tally.time_with.resize(inside + 1, 0.0);
            }
            self.tally.time_with[inside] += elapsed;
            self.now += elapsed;
            self.progress += elapsed * speed;
            if departs {
                self.depart();
            } else {
                self.arrive();
            }
        }
    }

    fn schedule_arrival(&mut self, share_of_gap: f64) {
        let gap = draw(&self.queue.arrivals.law, &mut self.random) / self.queue.offered_load();
        self.sources.push(Reverse((self.now + gap * share_of_gap).to_bits()));
    }

    fn arrive(&mut self) {
        self.sources.pop();
        self.tally.offered += 1;
        let is_lost = self.inside() >= self.most_inside();
        if is_lost || !self.closed {
            self.schedule_arrival(1.0);
        }
        if is_lost {
            self.tally.lost += 1;
            return;
        }
        let is_delayed = self.inside() >= self.queue.workers;
        self.tally.delayed += usize::from(is_delayed);
        if is_delayed && self.order != ServiceOrder::ProcessorSharing {
            self.waiting.push_back(self.now);
        } else {
            self.start(self.now);
        }
    }

    fn start(&mut self, arrival: f64) {
        let service = draw(&self.queue.service.law, &mut self.random);
        let times = [self.progress + service, arrival, service];
        self.serving.push(Reverse(times.map(f64::to_bits).into()));
    }

    fn depart(&mut self) {
        if let Some(Reverse((_, arrival, service))) = self.serving.pop() {
            let service = f64::from_bits(service);
            let wait = self.now - f64::from_bits(arrival) - service;
            let wait = if wait > 1e-14 * self.now { wait } else { 0.0 };
            self.tally.waits.push(wait);
            self.tally.system_times.push(wait + service);
        }
        if self.closed {
            self.schedule_arrival(1.0);
        }
        let next = match self.order {
            ServiceOrder::Lifo => self.waiting.pop_back(),
            ServiceOrder::Random if !self.waiting.is_empty() => {
                let index = self.random.random_range(0..self.waiting.len());
                self.waiting.swap_remove_back(index)
            }
            _ => self.waiting.pop_front(),
        };
        if let Some(arrival) = next {
            self.start(arrival);
        }
    }

    fn steady_state(self, population: Option<usize>) -> Result<SteadyState, ModelError> {
        let most = self.most_inside().min(population.unwrap_or(usize::MAX));
        let Self { queue, tally, .. } = self;
        let duration: f64 = tally.time_with.iter().sum();
        if tally.waits.is_empty() || tally.lost == tally.offered || duration == 0.0 {
            let reason = "no item got through in the simulation; simulate more arrivals";
            return Err(ModelError::unsolvable(reason));
        }
        let states: Vec<f64> = tally.time_with.iter().map(|time| time / duration).collect();
        let busy = |(inside, share): (usize, &f64)| inside.min(queue.workers) as f64 * share;
        let time = |times| TimeDistribution::observed(times, queue.mean_service);
        Ok(SteadyState {
            method: Method::Simulated,
            loss_probability: tally.lost as f64 / tally.offered as f64,
            full_probability: states.get(most).copied().unwrap_or(0.0),
            wait_probability: tally.delayed as f64 / (tally.offered - tally.lost) as f64,
            throughput: tally.waits.len() as f64 / (duration * queue.mean_service),
            utilisation: (states.iter().enumerate().map(busy).sum::<f64>() / queue.workers as f64)
                .min(1.0),
            wait: time(tally.waits),
            system_time: time(tally.system_times),
            states: Arc::new(states),
        })
    }
}

fn draw(law: &Law, random: &mut Pcg64Mcg) -> f64 {
    match *law {
        Law::Constant => 1.0,
        Law::Exponential => random.sample(Exp1),
        Law::Gamma { stages } => {
            Gamma::new(stages, stages.recip()).map_or(1.0, |law| random.sample(law))
        }
        Law::LogNormal { sigma } => {
            (sigma * (random.sample::<f64, _>(StandardNormal) - sigma / 2.0)).exp()
        }
        Law::Hyperexponential { slow_share } => {
            let is_slow = random.random_bool(slow_share);
            let share = if is_slow { slow_share } else { 1.0 - slow_share };
            random.sample::<f64, _>(Exp1) / (2.0 * share)
        }
        Law::Measured(ref table) => table.time_exceeded_by(random.random()) / table.mean(),
    }
}
