//! The description of a single queue, and the choice of a model for it.

use super::checked::{Checked, ServiceOrder, check_busy_workers};
use super::error::{ModelError, at_least, count_up_to, positive, stable, within};
use super::law::{Law, Stream};
use super::mmck::Head;
use super::service::{MOST_SCV, ServiceTime};
use super::steady_state::SteadyState;
use super::{clockwork, finite_source, general};

/// Bursts spread the busy workers over many states, which the approximation visits one by one. So
/// past this many workers, the arrivals' variability has a lower limit.
const MANY_WORKERS: usize = 1_000_000;
const MOST_SCV_FOR_MANY: f64 = 100.0;
const MOST_SOURCES: usize = 10_000_000;

/// A single queue in front of identical workers. Rates and times share one unit, of any size.
///
/// ```
/// use pushpace::model::{Method, Queue, ServiceTime};
///
/// // M/M/8/40: 8 workers of 0.2 s each and 32 waiting places, offered 40 items a second.
/// let queue = Queue::new(40.0, ServiceTime::exponential(0.2)).workers(8).capacity(32);
/// let state = queue.solve()?;
/// assert_eq!(state.method(), Method::Exact);
/// assert!((state.loss_probability() - 0.02759).abs() < 1e-5);
///
/// // Bursts lose more.
/// assert!(queue.arrival_scv(4.0).solve()?.loss_probability() > 0.05);
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Queue {
    arrival_rate: f64,
    arrival_scv: f64,
    service: ServiceTime,
    workers: usize,
    capacity: Option<usize>,
    population: Option<usize>,
    order: ServiceOrder,
}

impl Queue {
    /// One worker, Poisson arrivals and no bound on the queue.
    pub fn new(arrival_rate: f64, service: ServiceTime) -> Self {
        Self {
            arrival_rate,
            arrival_scv: 1.0,
            service,
            workers: 1,
            capacity: None,
            population: None,
            order: ServiceOrder::Fifo,
        }
    }

    /// The number of workers, c. `usize::MAX` stands for a worker for every item, as in M/M/∞.
    pub fn workers(self, workers: usize) -> Self {
        Self { workers, ..self }
    }

    /// Room for waiting items, so K = workers + capacity. An arrival that finds no room is lost.
    pub fn capacity(self, capacity: usize) -> Self {
        Self { capacity: Some(capacity), ..self }
    }

    /// The squared coefficient of variation of the gaps between arrivals: 0 for a regular stream,
    /// 1/k for Erlang gaps, 1 for Poisson arrivals (the default), and up to a million for bursts.
    /// Gaps are independent: gamma below 1, and hyperexponential above.
    pub fn arrival_scv(self, arrival_scv: f64) -> Self {
        Self { arrival_scv, ..self }
    }

    /// A fixed number of sources, N, up to ten million. Each sends an item, and pauses before the
    /// next one once that is served or lost. The arrival rate is then that of one pausing source.
    pub fn population(self, sources: usize) -> Self {
        Self { population: Some(sources), ..self }
    }

    /// The order of service. Only first in, first out has formulas for its quantiles, so any other
    /// needs a simulation.
    pub fn order(self, order: ServiceOrder) -> Self {
        Self { order, ..self }
    }

    /// One of the queues that result if each worker gets its own, and each arrival picks one at
    /// random. The waiting places are divided too, rounding up, and so is a population.
    ///
    /// ```
    /// use pushpace::model::{Queue, ServiceTime};
    ///
    /// let shared = Queue::new(2.5, ServiceTime::exponential(1.0)).workers(5);
    /// assert!((shared.solve()?.system_time().mean() - 1.0521485).abs() < 1e-7);
    /// assert!((shared.separate()?.solve()?.system_time().mean() - 2.0).abs() < 1e-12);
    /// # Ok::<(), pushpace::model::ModelError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`solve`](Self::solve) on a bad parameter or load, or if the workers do not divide the
    /// population evenly.
    pub fn separate(&self) -> Result<Self, ModelError> {
        let workers = self.checked()?.workers;
        let capacity = self.capacity.map(|places| places.div_ceil(workers));
        let one = Self { workers: 1, capacity, ..self.clone() };
        match self.population {
            Some(sources) if sources.is_multiple_of(workers) => {
                Ok(one.population(sources / workers))
            }
            Some(sources) => {
                let valid =
                    format!("a multiple of the {workers} workers, to be divided among them");
                Err(ModelError::invalid("population", sources, valid))
            }
            // Picking at random makes any stream more like a Poisson one.
            None => Ok(Self {
                arrival_rate: self.arrival_rate / workers as f64,
                arrival_scv: 1.0 + (self.arrival_scv - 1.0) / workers as f64,
                ..one
            }),
        }
    }

    /// The queue's long-run behaviour: exact where a formula exists, else approximate, as its
    /// [`method`](SteadyState::method) says. The cost does not grow with the capacity.
    ///
    /// # Errors
    ///
    /// If a parameter is out of range, or if the queue is unbounded and the load is 1 or more.
    /// [`Unsolvable`](ModelError::Unsolvable) if only a simulation can answer: for an order other
    /// than first in, first out, or a finite population with times that are not exponential.
    pub fn solve(&self) -> Result<SteadyState, ModelError> {
        let queue = self.checked()?;
        let memoryless = [&queue.arrivals.law, &queue.service.law] == [&Law::Exponential; 2];
        let no_formula = |class| {
            let reason = format!("there is no formula for {class}; simulate this queue instead");
            Err(ModelError::unsolvable(reason))
        };
        match self.population {
            _ if self.order != ServiceOrder::Fifo => {
                no_formula("an order other than first in, first out")
            }
            Some(sources) if memoryless => Ok(finite_source::solve(&queue, sources)),
            Some(_) => no_formula("a finite population whose times are not exponential"),
            None if memoryless => {
                let head = Head::new(queue.arrival_rate, queue.mean_service, queue.workers)?;
                Ok(head.with_capacity(queue.places()).steady_state())
            }
            None if clockwork::applies(&queue) => Ok(clockwork::solve(&queue)),
            None if queue.workers > MANY_WORKERS && queue.arrivals.scv > MOST_SCV_FOR_MANY => {
                let valid = format!("at most {MOST_SCV_FOR_MANY} with over {MANY_WORKERS} workers");
                Err(ModelError::invalid("arrival scv", queue.arrivals.scv, valid))
            }
            None => Ok(general::solve(&queue)),
        }
    }

    /// Simulates so many arrivals, from 100 to 20 million, after a tenth as many to warm up. It
    /// covers every class, and one seed always gives the same result. Near full load a long queue
    /// forgets its past slowly, so compare two seeds before trusting a figure.
    ///
    /// # Errors
    ///
    /// If a parameter is out of range, if the queue is unbounded and the load is 1 or more, or if
    /// it is still filling when the warm-up ends.
    #[cfg(feature = "sim")]
    pub fn simulate(&self, arrivals: usize, seed: u64) -> Result<SteadyState, ModelError> {
        super::simulation::run(&self.checked()?, self.population, self.order, arrivals, seed)
    }

    fn checked(&self) -> Result<Checked, ModelError> {
        let scv = within("arrival scv", self.arrival_scv, 0.0, MOST_SCV)?;
        let law = Law::with_scv(scv);
        let queue = Checked {
            arrival_rate: positive("arrival rate", self.arrival_rate)?,
            arrivals: Stream { law, scv },
            mean_service: self.service.mean,
            service: self.service.checked()?,
            workers: at_least("workers", self.workers, 1)?,
            capacity: self.capacity,
        };
        if let Some(sources) = self.population {
            return count_up_to("population", sources, MOST_SOURCES).map(|_| queue);
        }
        if self.capacity.is_none() && !clockwork::applies(&queue) {
            stable(queue.offered_load() / self.workers as f64)?;
        }
        check_busy_workers(queue.offered_load(), self.workers as f64).map(|()| queue)
    }
}
