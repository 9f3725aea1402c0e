//! What a simulation found.

use std::time::Duration;

use super::job::Item;
use super::times::mean;
use super::{Job, Times};
use crate::Snapshot;
use crate::forecast::Prediction;
use crate::measure::Completion;
use crate::time::{Nanos, duration, seconds};

/// One job's way through the buffer. Its instants count from the start of the run.
#[derive(Clone, Copy, Debug)]
pub struct Passage {
    pub(super) item: Item,
    pub(super) completion: Completion,
    pub(super) prediction: Option<Prediction>,
}

impl Passage {
    /// The job's place in the input, from 0.
    pub fn index(&self) -> u64 {
        self.item.index
    }

    /// The job.
    pub fn job(&self) -> &Job {
        &self.item.job
    }

    /// When it was admitted.
    pub fn admitted(&self) -> Duration {
        duration(self.completion.admitted)
    }

    /// When a worker took it.
    pub fn started(&self) -> Duration {
        duration(self.completion.started)
    }

    /// When its service ended.
    pub fn finished(&self) -> Duration {
        duration(self.completion.finished)
    }

    /// From its admission to its end.
    pub fn system_time(&self) -> Duration {
        duration(self.completion.system_time())
    }

    /// From its place in the original schedule to its end.
    pub fn end_to_end_time(&self) -> Duration {
        duration(self.end_to_end())
    }

    /// How many workers were busy when it started, its own included.
    pub fn concurrency(&self) -> usize {
        self.completion.concurrency
    }

    /// What the buffer predicted for it: its system time at its admission, or with a broker its
    /// end-to-end time when it was published.
    pub fn prediction(&self) -> Option<Prediction> {
        self.prediction
    }

    fn end_to_end(&self) -> Nanos {
        self.completion.finished.saturating_sub(self.item.job.arrival)
    }
}

#[derive(Default)]
pub(super) struct Tally {
    system: Vec<Nanos>,
    end_to_end: Vec<Nanos>,
    service: u128,
    last_completion: Nanos,
    pub(super) duplicates: u64,
}

impl Tally {
    pub(super) fn add(&mut self, passage: &Passage) {
        self.system.push(passage.completion.system_time());
        self.end_to_end.push(passage.end_to_end());
        self.service += u128::from(passage.completion.service_time());
        self.last_completion = passage.completion.finished;
    }

    pub(super) fn into_run(self, offered: u64, snapshot: Snapshot) -> Run {
        Run {
            offered,
            system: Times::new(self.system),
            end_to_end: Times::new(self.end_to_end),
            service: self.service,
            duration: self.last_completion,
            duplicates: self.duplicates,
            snapshot,
        }
    }
}

/// The result of a simulation. Its times are exact, where a snapshot's are from histograms.
#[derive(Clone, Debug)]
pub struct Run {
    offered: u64,
    system: Times,
    end_to_end: Times,
    service: u128,
    duration: Nanos,
    duplicates: u64,
    snapshot: Snapshot,
}

impl Run {
    /// How many jobs there were.
    pub fn offered(&self) -> u64 {
        self.offered
    }

    /// Jobs that were served.
    pub fn completed(&self) -> u64 {
        self.system.len()
    }

    /// Jobs that were never served: discarded, refused, or never sent because the policy ended the
    /// stream.
    pub fn unserved(&self) -> u64 {
        self.offered - self.completed()
    }

    /// Jobs served within the buffer's target, if it has one.
    pub fn on_time(&self) -> Option<u64> {
        Some(self.system.count_at_most(self.snapshot.target()?.latency()))
    }

    /// Services wasted on jobs that a broker delivered more than once.
    pub fn duplicates(&self) -> u64 {
        self.duplicates
    }

    /// From time 0 to the last completion.
    pub fn duration(&self) -> Duration {
        duration(self.duration)
    }

    /// Jobs served a second. `None` if no time passed.
    pub fn throughput(&self) -> Option<f64> {
        (self.duration > 0).then(|| self.completed() as f64 / seconds(self.duration))
    }

    /// From admission to the end of service.
    pub fn system_times(&self) -> &Times {
        &self.system
    }

    /// From the original schedule to the end of service.
    pub fn end_to_end_times(&self) -> &Times {
        &self.end_to_end
    }

    /// The mean service time, contention included.
    pub fn mean_service_time(&self) -> Option<Duration> {
        mean(self.service, self.completed())
    }

    /// The buffer at the end, with its counts and its forecasts' score.
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }
}
