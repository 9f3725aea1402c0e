//! The pull consumer's decisions, against a simulated broker at the end of a wire.

use std::collections::VecDeque;

use super::broker::Store;
use super::job::Item;
use super::station::{Feed, Station};
use super::{Broker, Job};
use crate::ConfigError;
use crate::engine::{Command, Entry, Fate, Refusal};
use crate::puller::{Action, Call, Event, Incoming, Puller, Rules};
use crate::time::{NEVER, Nanos, nanos};

/// Each takes half the round trip, so they arrive in the order sent.
enum Packet {
    ToBroker(Action<u64>),
    Delivery { fetch: usize, item: Item, attempt: u32 },
    ToConsumer(Event<u64>),
}

pub(super) struct Pull<I> {
    jobs: I,
    next_job: Option<Job>,
    published: u64,
    broker: Broker,
    store: Store,
    /// Each with the credit that it has left.
    open_fetches: VecDeque<(usize, usize)>,
    /// An empty broker tells its backlog only with the next job, so that long gaps cost nothing.
    owes_backlog: bool,
    wire: VecDeque<(Nanos, Packet)>,
    puller: Puller<u64>,
    commands: Vec<Command<'static>>,
    is_woken: bool,
    has_finished: bool,
}

impl<I: Iterator<Item = Job>> Pull<I> {
    pub(super) fn new(
        mut jobs: I,
        broker: Broker,
        rules: Rules,
        station: &Station,
    ) -> Result<Self, ConfigError> {
        if broker.terms.lease.is_some_and(|lease| nanos(lease) <= broker.round_trip) {
            let valid = "longer than the round trip, or no job could ever be settled in time";
            return Err(ConfigError::new("lease", broker.terms.lease.unwrap_or_default(), valid));
        }
        Ok(Self {
            next_job: jobs.next(),
            jobs,
            published: 0,
            broker,
            store: Store::default(),
            open_fetches: VecDeque::new(),
            wire: VecDeque::new(),
            owes_backlog: false,
            puller: Puller::new(rules, station.core.view().intake()),
            commands: Vec::new(),
            is_woken: true,
            has_finished: false,
        })
    }

    fn transmit(&mut self, now: Nanos, packet: Packet) {
        (self.wire).push_back((now.saturating_add(self.broker.round_trip / 2), packet));
    }

    fn lease_from(&self, now: Nanos) -> Nanos {
        now.saturating_add(self.broker.terms.lease.map_or(NEVER, nanos))
    }

    fn receive(&mut self, packet: Packet, station: &mut Station) {
        let now = station.now;
        match packet {
            Packet::ToBroker(request) => self.serve(now, request),
            Packet::ToConsumer(event) => self.puller.handle(now, event),
            Packet::Delivery { fetch, item, attempt } => {
                let age = now - item.job.arrival;
                let mut tags = station.tag(&item.job, age);
                if station.core.view().settings().retries_at_source {
                    tags.attempt = attempt;
                }
                let incoming =
                    Incoming { fetch, receipt: item.index, age: Some(age), delivery: attempt };
                self.puller.on_delivery(now, incoming, &mut tags);
                let entry = station.core.deliver(&tags).map_err(|entry| match entry {
                    Entry::Refused(it) if it.refusal == Refusal::TooLarge => {
                        Entry::Discarded(station.core.discard_refused(it.refusal))
                    }
                    entry => entry,
                });
                station.stow(item, entry.as_ref().map(|ticket| ticket.token));
                self.puller.on_entry(now, tags.id, entry);
            }
        }
    }

    fn serve(&mut self, now: Nanos, request: Action<u64>) {
        match request {
            Action::Fetch(request) => self.open_fetches.push_back((request.id, request.credit)),
            Action::Call(call) => {
                let until = self.lease_from(now);
                match &call {
                    Call::Settle(batch) => (batch.iter())
                        .for_each(|one| self.store.settle(*one.receipt(), one.verdict())),
                    Call::Extend(indexes) => {
                        (indexes.iter()).for_each(|&index| self.store.extend(index, until))
                    }
                }
                self.transmit(now, Packet::ToConsumer(Event::CallSucceeded(call)));
            }
            Action::AskBacklog => self.owes_backlog = true,
            Action::Tell(_) | Action::Warn(..) => {}
            Action::EndFetches | Action::Finish => {
                while !self.open_fetches.is_empty() {
                    self.end_first_fetch(now);
                }
            }
        }
    }

    fn end_first_fetch(&mut self, now: Nanos) {
        if let Some((fetch, _)) = self.open_fetches.pop_front() {
            self.transmit(now, Packet::ToConsumer(Event::FetchEnded { fetch, failed: false }));
        }
    }

    fn serve_fetches(&mut self, now: Nanos) {
        while let Some(job) = self.next_job.filter(|job| job.arrival <= now) {
            self.next_job = self.jobs.next();
            self.store.publish(self.published, job);
            self.published += 1;
        }
        self.store.expire(now);
        while let Some(&(fetch, credit)) = self.open_fetches.front()
            && let Some((index, job, attempt)) = self.store.lend(self.lease_from(now))
        {
            self.open_fetches[0].1 -= 1;
            self.transmit(now, Packet::Delivery { fetch, item: Item { job, index }, attempt });
            if credit == 1 {
                self.end_first_fetch(now);
            }
        }
        if !self.store.is_empty() && std::mem::take(&mut self.owes_backlog) {
            self.transmit(now, Packet::ToConsumer(Event::Backlog(Some(self.store.backlog()))));
        }
    }
}

impl<I: Iterator<Item = Job>> Feed for Pull<I> {
    fn next_event(&self, station: &Station) -> Nanos {
        if self.has_finished {
            return NEVER;
        } else if self.is_woken {
            return station.now;
        }
        let events = [
            self.next_job.map(|job| job.arrival),
            self.wire.front().map(|(arrives, _)| *arrives),
            Some(self.store.next_expiry()),
        ];
        (events.into_iter().flatten()).fold(self.puller.next_deadline(station.now), Nanos::min)
    }

    fn act(&mut self, station: &mut Station) {
        let now = station.now;
        while self.wire.front().is_some_and(|(arrives, _)| *arrives <= now)
            && let Some((_, packet)) = self.wire.pop_front()
        {
            self.receive(packet, station);
        }
        self.serve_fetches(now);
        self.commands.extend(self.puller.standing_commands());
        self.commands.drain(..).for_each(|command| _ = station.core.command(command));
        station.take_exits(|id, fate| self.puller.on_fate(now, id, fate, String::new));
        self.is_woken = false;
        for action in self.puller.poll(now, station.core.view().intake(), |_| false) {
            self.has_finished |= matches!(action, Action::Finish);
            match action {
                Action::Tell(command) => self.commands.push(command),
                action => self.transmit(now, Packet::ToBroker(action)),
            }
        }
        self.is_woken = !self.commands.is_empty();
        station.tuner.source = Some(self.puller.stats(now));
    }

    fn on_wake(&mut self, _: &mut Station) {
        self.is_woken = true;
    }

    fn on_failure(&mut self) {
        self.is_woken = true;
    }

    fn on_exit(&mut self, now: Nanos, id: u64, fate: Fate) {
        self.puller.on_fate(now, id, fate, String::new);
        self.is_woken = true;
    }

    fn on_complete(&mut self, item: &Item) -> bool {
        self.store.complete(item.index)
    }

    fn is_done(&self) -> bool {
        let is_quiet = self.store.is_empty() && self.puller.is_settled();
        self.has_finished || (self.next_job.is_none() && is_quiet)
    }

    fn finish(mut self, station: &mut Station) -> u64 {
        self.puller.handle(station.now, Event::Backlog(Some(self.store.backlog())));
        station.tuner.source = Some(self.puller.last_stats(station.now));
        self.published + self.next_job.into_iter().chain(self.jobs).count() as u64
    }
}
