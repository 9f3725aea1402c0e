//! A source that sends its jobs one after another.

use std::task::Waker;

use super::Job;
use super::job::Item;
use super::station::{Feed, Station};
use crate::Refusal;
use crate::engine::{Command, Entry, Request, Waiter, WaiterId};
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
    /// The send that the buffer is making wait.
    waiting: Option<(Item, WaiterId)>,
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
            waiting: None,
        }
    }

    fn send(&mut self, item: Item, request: Request<'_>, station: &mut Station) {
        let (entry, mut pushback) = (station.core.enter(request, Some(Waiter::Dedicated)), 0);
        match entry {
            Entry::Wait(waiter_id) => {
                station.core.command(Command::ParkSender(&waiter_id, Waker::noop().clone()));
                return self.waiting = Some((item, waiter_id));
            }
            Entry::Admitted { ticket, pushback: asked } => {
                station.stow(item, Ok(ticket.token));
                pushback = asked;
            }
            Entry::Refused(refused) => {
                self.is_shut_out = matches!(refused.refusal, Refusal::Closed | Refusal::Overflowed);
            }
            Entry::Discarded(_) | Entry::Granted(_) => station.stow(item, Err(&entry)),
        }
        self.free_at = station.now.saturating_add(pushback);
        self.sent += 1;
        self.next = self.jobs.next();
    }
}

impl<I: Iterator<Item = Job>> Feed for Producer<I> {
    fn next_event(&self, _: &Station) -> Nanos {
        match self.next {
            _ if self.waiting.is_some() || self.is_shut_out => NEVER,
            Some(job) if self.stalls => {
                (self.free_at).saturating_add(job.arrival.saturating_sub(self.last_arrival))
            }
            Some(job) => self.free_at.max(job.arrival),
            None => NEVER,
        }
    }

    fn act(&mut self, station: &mut Station) {
        let Some(job) = self.next else { return };
        let item = Item { job, index: self.sent };
        self.last_arrival = self.last_arrival.max(job.arrival);
        // A producer that stalls makes each job only when it is about to send it.
        let age = if self.stalls { 0 } else { station.now - job.arrival };
        let tags = station.tag(&job, age);
        self.send(item, Request::Item(&tags), station);
    }

    fn on_wake(&mut self, station: &mut Station) {
        if let Some((item, waiter_id)) = self.waiting.take() {
            self.send(item, Request::Again(waiter_id), station);
        }
    }

    fn is_done(&self) -> bool {
        self.next.is_none() || self.is_shut_out
    }

    fn finish(self, _: &mut Station) -> u64 {
        self.sent + self.next.into_iter().chain(self.jobs).count() as u64
    }
}
