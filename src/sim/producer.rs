//! A source that sends its jobs one after another.

use super::Job;
use super::station::{Feed, Item, Sent, Station};
use crate::Refusal;
use crate::time::{NEVER, Nanos};

pub(super) struct Producer<I> {
    jobs: I,
    stalls: bool,
    next: Option<Job>,
    sent: u64,
    /// The schedule of the last job, and when its send returned, pushback included.
    last_arrival: Nanos,
    free_at: Nanos,
    is_shut_out: bool,
}

impl<I: Iterator<Item = Job>> Producer<I> {
    pub(super) fn new(mut jobs: I, stalls: bool) -> Self {
        Self {
            next: jobs.next(),
            jobs,
            stalls,
            sent: 0,
            last_arrival: 0,
            free_at: 0,
            is_shut_out: false,
        }
    }
}

impl<I: Iterator<Item = Job>> Feed for Producer<I> {
    fn next_event(&self, station: &Station) -> Nanos {
        match self.next {
            _ if station.is_sending() || self.is_shut_out => NEVER,
            Some(job) if self.stalls => {
                (self.free_at).saturating_add(job.arrival.saturating_sub(self.last_arrival))
            }
            Some(job) => self.free_at.max(job.arrival),
            None => NEVER,
        }
    }

    fn act(&mut self, station: &mut Station) {
        let Some(job) = self.next else { return };
        let item = Item { job, index: self.sent, delivery: 0 };
        self.last_arrival = self.last_arrival.max(job.arrival);
        // A producer that stalls makes each job only when it is about to send it.
        let age = if self.stalls { 0 } else { station.now - job.arrival };
        if let Some(sent) = station.send(item, age) {
            self.on_sent(station.now, sent);
        }
    }

    fn on_sent(&mut self, now: Nanos, sent: Sent) {
        self.free_at = now;
        match sent {
            Sent::Taken { pushback } => self.free_at = now.saturating_add(pushback),
            Sent::Refused(_, Refusal::Closed | Refusal::Overflowed) => self.is_shut_out = true,
            Sent::Refused(..) => {}
        }
        self.sent += 1;
        self.next = self.jobs.next();
    }

    fn is_done(&self) -> bool {
        self.next.is_none() || self.is_shut_out
    }

    fn finish(self, _: &mut Station) -> u64 {
        self.sent + self.next.into_iter().chain(self.jobs).count() as u64
    }
}
