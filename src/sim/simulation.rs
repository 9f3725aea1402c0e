//! Setting up a simulation, and its loop over events.

use std::time::Duration;

use super::handler::Handler;
use super::producer::Producer;
use super::pull::Pull;
use super::station::{Feed, Station};
use super::ticks::Thinning;
use super::{Broker, Call, Job, Passage, Reply, Run};
use crate::engine::Place;
use crate::puller::Rules;
use crate::time::{NEVER, Nanos, SECOND, nanos};
use crate::{Builder, Error, Snapshot};

/// How jobs reach the buffer. For every kind, end-to-end time counts from the original schedule.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Source {
    /// A producer that keeps its schedule when it is delayed: its jobs wait upstream.
    #[default]
    Backlog,
    /// A producer that loses the time: its next gap starts when its send returns.
    Stall,
    /// A broker, from which the buffer fetches as a [pull consumer](crate::pull) does.
    Pull(Broker),
}

/// A buffer, a source and workers that take exactly each job's service time.
///
/// ```
/// use std::time::Duration;
/// use pushpace::sim::{Law, Phase, Simulation, Workload};
/// use pushpace::{Buffer, policy::Shed};
///
/// // Twice what 8 workers can serve.
/// let ms = Duration::from_millis;
/// let load = Workload::new([Phase::new(10_000, Law::exponential(ms(5)), Law::uniform(ms(80)))]);
/// let buffer = Buffer::builder("demo").workers(8).policy(Shed::new(ms(250)));
/// let run = Simulation::new(buffer).run(load.jobs(1))?;
/// assert!(run.system_times().quantile(0.99) <= Some(ms(250)));
/// assert!((4_800..5_200).contains(&run.completed()));
/// # Ok::<(), pushpace::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct Simulation {
    builder: Builder<Job>,
    source: Source,
    timer_tick: Nanos,
}

impl Simulation {
    /// Simulates this buffer, with a [`Source::Backlog`]. The builder's settings for handlers
    /// (their timeout, `stop_on_failure` and the hooks for failures) play no part.
    pub fn new(builder: Builder<Job>) -> Self {
        Self { builder, source: Source::Backlog, timer_tick: 1 }
    }

    /// How the jobs reach the buffer.
    pub fn source(self, source: Source) -> Self {
        Self { source, ..self }
    }

    /// Rounds the buffer's own deadlines up to a multiple of `tick`, as tokio's timers do to 1 ms.
    /// By default they are exact.
    pub fn timer_tick(self, tick: Duration) -> Self {
        let timer_tick = nanos(tick).max(1);
        Self { timer_tick, ..self }
    }

    /// Retries as most other consumers do, for a comparison: each failure spends an attempt, no
    /// error without a label pauses the buffer, and nothing brakes the giving up.
    pub fn retrying_blindly(mut self) -> Self {
        self.builder.settings.retries_blindly = true;
        self
    }

    /// Runs the jobs, which should be in order of arrival, until all have ended.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or the policy panics.
    pub fn run(self, jobs: impl IntoIterator<Item = Job>) -> Result<Run, Error> {
        self.run_observed(jobs, |_| {})
    }

    /// Like [`run`](Self::run), and shows `observer` each job as it is completed.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or the policy panics.
    pub fn run_observed(
        self,
        jobs: impl IntoIterator<Item = Job>,
        observer: impl FnMut(&Passage),
    ) -> Result<Run, Error> {
        self.run_with(jobs, |call| Reply::success(call.service()), observer)
    }

    /// Like [`run_observed`](Self::run_observed), with a handler that says how each call ends. It
    /// can play a dependency with bad items, outages or a quota, which the builder's retries,
    /// breaker and rate limits then meet. A job that is given up counts as [unserved](Run::unserved).
    ///
    /// The run lasts for as long as a job is kept, so let every outage end.
    ///
    /// ```
    /// use std::time::Duration;
    /// use pushpace::sim::{Call, Law, Phase, Reply, Simulation, Workload};
    /// use pushpace::{Buffer, Retry};
    ///
    /// let (ms, secs) = (Duration::from_millis, Duration::from_secs);
    /// let load = Workload::new([Phase::new(1000, Law::exponential(ms(5)), Law::uniform(ms(10)))]);
    /// let database = |call: &Call| match (secs(2)..secs(60)).contains(&call.now()) {
    ///     true => Reply::failure(ms(1), "connection refused"),
    ///     false => Reply::success(call.service()),
    /// };
    /// let buffer = Buffer::builder("demo").workers(4);
    /// assert_eq!(Simulation::new(buffer.retry(Retry::new())).run_with(load.jobs(1), database, |_| {})?.unserved(), 0);
    /// # Ok::<(), pushpace::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or the policy panics.
    pub fn run_with(
        self,
        jobs: impl IntoIterator<Item = Job>,
        mut handler: impl FnMut(&Call) -> Reply,
        mut observer: impl FnMut(&Passage),
    ) -> Result<Run, Error> {
        self.run_erased(&mut jobs.into_iter(), &mut handler, &mut observer, None)
    }

    /// Like [`run_with`](Self::run_with), and shows `watcher` what a monitor would see at each whole
    /// second.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or the policy panics.
    pub fn run_watched(
        self,
        jobs: impl IntoIterator<Item = Job>,
        mut handler: impl FnMut(&Call) -> Reply,
        mut watcher: impl FnMut(&Snapshot),
    ) -> Result<Run, Error> {
        self.run_erased(&mut jobs.into_iter(), &mut handler, &mut |_| {}, Some(&mut watcher))
    }

    /// It is not generic, so that the simulator is compiled once and not for every caller.
    fn run_erased(
        mut self,
        jobs: &mut dyn Iterator<Item = Job>,
        handler: Handler<'_>,
        observer: &mut dyn FnMut(&Passage),
        watcher: Option<&mut dyn FnMut(&Snapshot)>,
    ) -> Result<Run, Error> {
        let settings = &mut self.builder.settings;
        settings.exact = true;
        let pull = match self.source {
            Source::Pull(broker) => Some((broker, Rules::new(broker.terms, settings)?)),
            _ => None,
        };
        // A job that is given up shows in the result, so it is not lost without a trace.
        settings.place = Place::Kept;
        let (station, tick) = (Station::new(self.builder)?, self.timer_tick);
        match pull {
            Some((broker, rules)) => {
                let pull = Pull::new(jobs, broker, rules, &station)?;
                simulate(station, pull, tick, handler, observer, watcher)
            }
            None => {
                let producer = Producer::new(jobs, self.source == Source::Stall);
                simulate(station, producer, tick, handler, observer, watcher)
            }
        }
    }
}

/// At one instant, completions come first, then the timer, and then arrivals.
fn simulate(
    mut station: Station,
    mut feed: impl Feed,
    timer_tick: Nanos,
    handler: Handler<'_>,
    observer: &mut dyn FnMut(&Passage),
    mut watcher: Option<&mut dyn FnMut(&Snapshot)>,
) -> Result<Run, Error> {
    let mut next_look = SECOND;
    let mut thinning = Thinning::default();
    while !(feed.is_done() && station.is_empty()) {
        let (completion, fed) = (station.next_completion(), feed.next_event(&station));
        let firm = station.core.view().firm_deadline();
        let tick = station.core.view().tick_deadline().saturating_add(thinning.delay(station.now));
        let timer = tick.min(firm).checked_next_multiple_of(timer_tick).unwrap_or(NEVER);
        let now = completion.min(fed).min(timer).max(station.now);
        // What is left would take longer than can be counted, or a policy has shut it out for good.
        if now == NEVER {
            break;
        }
        if let Some(watcher) = watcher.as_mut().filter(|_| next_look < now) {
            station.now = next_look;
            watcher(&station.snapshot());
            station.catch_up(&mut feed, handler);
            next_look += SECOND;
            continue;
        }
        station.now = now;
        station.core.advance(now);
        if completion <= now {
            station.complete(&mut feed, handler, observer);
        } else if timer <= now {
            station.core.on_timer(now);
        } else {
            feed.act(&mut station);
        }
        thinning.on_step(now, completion.min(fed).min(firm) <= now);
        station.catch_up(&mut feed, handler);
    }
    let jobs = feed.finish(&mut station);
    station.into_run(jobs)
}
