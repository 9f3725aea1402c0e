//! M/M/c/K from a given start: where it is later, and when it clears or fills.

use std::ops::Range;

use super::markov::MarkovChain;
use super::passage::{Passage, Run};
use super::uniformised::{self, FLOOR, REACH};
use crate::model::distribution::TimeDistribution;
use crate::model::error::{ModelError, count_up_to, not_negative, positive, stable, within};

const MOST_WORKERS: usize = 10_000;
const MOST_DISTANCE: f64 = 1e12;
const MOST_STEPPING_WORK: f64 = 2e9;
/// Up to this many states, powers of the whole matrix reach any time.
const MOST_DENSE_STATES: usize = 1000;

/// A queue with Poisson arrivals and exponential service that holds so many items now. All its
/// answers are exact.
///
/// ```
/// use pushpace::model::Backlog;
///
/// // 8 workers of 0.2 s each and 1,000 items waiting, while 20 more come each second.
/// let backlog = Backlog::new(1008, 20.0, 0.2).workers(8);
/// let cleared = backlog.time_to_clear()?.expect("the workers outrun the arrivals");
/// assert!((cleared.mean() - 50.0).abs() < 1e-9);
/// assert!((cleared.quantile(0.99)? - 56.7).abs() < 0.1);
/// assert!((backlog.at(10.0)?.mean_in_queue() - 800.0).abs() < 1e-6);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Backlog {
    inside: usize,
    arrival_rate: f64,
    mean_service: f64,
    workers: usize,
    capacity: Option<usize>,
}

impl Backlog {
    /// `inside` counts the items waiting and in service. The arrival rate may be zero. There is one
    /// worker and no bound on the queue.
    pub fn new(inside: usize, arrival_rate: f64, mean_service: f64) -> Self {
        Self { inside, arrival_rate, mean_service, workers: 1, capacity: None }
    }

    /// The number of workers, up to 10,000.
    pub fn workers(self, workers: usize) -> Self {
        Self { workers, ..self }
    }

    /// Room for waiting items. An arrival that finds no room is lost.
    pub fn capacity(self, capacity: usize) -> Self {
        Self { capacity: Some(capacity), ..self }
    }

    /// The time until no item is waiting.
    ///
    /// # Errors
    ///
    /// As for [`time_to_reach`](Self::time_to_reach), which also says what `None` means.
    pub fn time_to_clear(&self) -> Result<Option<TimeDistribution>, ModelError> {
        self.time_to_reach(self.inside.min(self.workers))
    }

    /// The time until there is no room left. `None` also if the queue has no bound.
    ///
    /// # Errors
    ///
    /// As for [`time_to_reach`](Self::time_to_reach), which also says what `None` means.
    pub fn time_to_fill(&self) -> Result<Option<TimeDistribution>, ModelError> {
        match self.capacity {
            Some(_) => self.time_to_reach(self.most_inside()),
            None => self.check().map(|()| None),
        }
    }

    /// The time until so many items are inside for the first time. `None` means never, in effect:
    /// the mean time is infinite or above 10³⁰.
    ///
    /// # Errors
    ///
    /// If a parameter is out of range, or if the goal is reached but lies over 10¹² items away.
    pub fn time_to_reach(&self, inside: usize) -> Result<Option<TimeDistribution>, ModelError> {
        self.check()?;
        self.check_fits("goal", inside)?;
        let (start, most) = (self.inside, self.most_inside());
        let passage = if inside == start {
            Passage { behind: Vec::new(), ahead: Vec::new() }
        } else if inside < start {
            if self.capacity.is_none() && stable(self.load()).is_err() {
                return Ok(None);
            }
            Passage { behind: self.falling(start..most), ahead: self.falling(inside..start) }
        } else if self.arrival_rate == 0.0 {
            return Ok(None);
        } else {
            Passage { behind: self.rising(0..start), ahead: self.rising(start..inside) }
        };
        let Some(time) = passage.time() else {
            return Ok(None);
        };
        let distance = inside.abs_diff(start) as f64;
        within("items between the start and the goal", distance, 0.0, MOST_DISTANCE)?;
        Ok(Some(time))
    }

    /// The distribution of the number inside after this time. Chances under 10⁻¹⁰⁰ count as zero.
    ///
    /// # Errors
    ///
    /// If a parameter is out of range, or if the queue can reach more than 1,000 states and the
    /// expected events × the states that they spread over exceed 2 × 10⁹. With no bound, that is
    /// about 100,000 events.
    pub fn at(&self, time: f64) -> Result<BacklogState, ModelError> {
        self.check()?;
        let tick_rate = self.arrival_rate + self.completion_rate(self.workers);
        let mean_ticks = tick_rate * not_negative("time", time)?;
        let ticks = uniformised::most_ticks(mean_ticks);
        let lowest = self.inside.saturating_sub(ticks as usize);
        let highest = self.highest_likely().min(self.inside.saturating_add(ticks as usize));
        let states = (highest - lowest).saturating_add(1);
        let work = ticks * (states as f64).min(2.0 * REACH * ticks.sqrt());

        let matrix_work = (10.0 * (states as f64).powi(3)).min(MOST_STEPPING_WORK);
        let shares = if states <= MOST_DENSE_STATES && work > matrix_work {
            self.by_matrix(lowest, states, time)?
        } else if work <= MOST_STEPPING_WORK {
            self.by_steps(lowest, states, tick_rate, mean_ticks)
        } else {
            let valid = format!("at most {MOST_STEPPING_WORK:e}; ask about an earlier time");
            return Err(ModelError::invalid("events × states until that time", work, valid));
        };
        let full = self.capacity.map(|_| self.most_inside());
        Ok(BacklogState { lowest, shares, workers: self.workers, full })
    }

    fn by_matrix(&self, lowest: usize, states: usize, time: f64) -> Result<Vec<f64>, ModelError> {
        let rate = |from: usize, to: usize| match to as isize - from as isize {
            1 => self.arrival_rate,
            -1 => self.completion_rate(lowest + from),
            _ => 0.0,
        };
        let chain = MarkovChain::of_rates(nalgebra::DMatrix::from_fn(states, states, rate));
        chain.distribution_at(&self.start(lowest, states), time)
    }

    fn by_steps(&self, lowest: usize, states: usize, tick_rate: f64, mean_ticks: f64) -> Vec<f64> {
        let up = self.arrival_rate / tick_rate;
        let per_worker = 1.0 / (self.mean_service * tick_rate);
        let mut held = self.inside - lowest..self.inside - lowest + 1;
        uniformised::after(self.start(lowest, states), mean_ticks, |shares| {
            held = held.start.saturating_sub(1)..(held.end + 1).min(states);
            let mut rising = 0.0;
            for state in held.clone() {
                let share = shares[state];
                let busy = (lowest + state).min(self.workers);
                let falling = share * per_worker * busy as f64;
                shares[state] = rising + share * per_worker * (self.workers - busy) as f64;
                shares[state.saturating_sub(1)] += falling;
                rising = share * up;
            }
            shares[held.end - 1] += rising;
            for edge in [held.start, held.end - 1] {
                shares[edge] *= f64::from(shares[edge] >= FLOOR);
            }
            held.start += usize::from(shares[held.start] == 0.0);
            held.end -= usize::from(shares[held.end - 1] == 0.0);
            held.clone()
        })
    }

    fn start(&self, lowest: usize, states: usize) -> Vec<f64> {
        (0..states).map(|state| f64::from(lowest + state == self.inside)).collect()
    }

    /// A queue that drains is all but never found far above its start.
    fn highest_likely(&self) -> usize {
        let rise = if self.load() < 1.0 { FLOOR.ln() / self.load().ln() } else { f64::INFINITY };
        let highest = self.inside.max(self.workers).saturating_add(rise.ceil() as usize);
        highest.min(self.most_inside())
    }

    /// The steps up from each of these states, the lowest first.
    fn rising(&self, states: Range<usize>) -> Vec<Run> {
        let (towards, all_busy) = (self.arrival_rate, self.workers.clamp(states.start, states.end));
        let run = |state, states| Run { towards, away: self.completion_rate(state), states };
        let with_a_free_worker = (states.start..all_busy).map(|state| run(state, 1));
        with_a_free_worker.chain([run(self.workers, states.end - all_busy)]).collect()
    }

    /// The steps down to each of these states, the highest first.
    fn falling(&self, states: Range<usize>) -> Vec<Run> {
        let (away, all_busy) = (self.arrival_rate, self.workers.clamp(states.start, states.end));
        let run = |state, states| Run { towards: self.completion_rate(state), away, states };
        let with_a_free_worker = (states.start..all_busy).rev().map(|state| run(state + 1, 1));
        [run(self.workers, states.end - all_busy)].into_iter().chain(with_a_free_worker).collect()
    }

    fn completion_rate(&self, inside: usize) -> f64 {
        inside.min(self.workers) as f64 / self.mean_service
    }

    fn load(&self) -> f64 {
        self.arrival_rate / self.completion_rate(self.workers)
    }

    fn most_inside(&self) -> usize {
        self.workers.saturating_add(self.capacity.unwrap_or(usize::MAX))
    }

    fn check(&self) -> Result<(), ModelError> {
        if self.arrival_rate != 0.0 {
            positive("arrival rate", self.arrival_rate)?;
        }
        positive("mean service time", self.mean_service)?;
        count_up_to("workers", self.workers, MOST_WORKERS)?;
        self.check_fits("items inside", self.inside)
    }

    fn check_fits(&self, input: &str, inside: usize) -> Result<(), ModelError> {
        let most = self.most_inside();
        if inside <= most {
            return Ok(());
        }
        Err(ModelError::invalid(input, inside, format!("at most {most}, all that fit")))
    }
}

/// The number of items inside at one moment, from [`Backlog::at`].
#[derive(Clone, Debug, PartialEq)]
pub struct BacklogState {
    lowest: usize,
    shares: Vec<f64>,
    workers: usize,
    full: Option<usize>,
}

impl BacklogState {
    /// The chance of exactly this many items, waiting or in service.
    pub fn state_probability(&self, inside: usize) -> f64 {
        let share = inside.checked_sub(self.lowest).and_then(|state| self.shares.get(state));
        share.copied().unwrap_or(0.0)
    }

    /// The chance that nothing is inside.
    pub fn empty_probability(&self) -> f64 {
        self.state_probability(0)
    }

    /// The chance that there is no room left.
    pub fn full_probability(&self) -> f64 {
        self.full.map_or(0.0, |full| self.state_probability(full))
    }

    /// The mean number of items waiting or in service.
    pub fn mean_in_system(&self) -> f64 {
        self.mean_above(0)
    }

    /// The mean number of items waiting.
    pub fn mean_in_queue(&self) -> f64 {
        self.mean_above(self.workers)
    }

    fn mean_above(&self, base: usize) -> f64 {
        let part = |(state, share): (usize, &f64)| {
            (self.lowest + state).saturating_sub(base) as f64 * share
        };
        self.shares.iter().enumerate().map(part).sum()
    }
}
