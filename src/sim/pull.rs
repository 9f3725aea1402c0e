//! The pull consumer's decisions, against a simulated broker at the end of a wire.

use std::collections::VecDeque;

use super::broker::Store;
use super::station::{Feed, Item, Sent, Station};
use super::{Broker, Job};
use crate::engine::source::{Call, Ending, Incoming, Puller, Retry, Rules, Verdict};
use crate::time::{MILLISECOND, NEVER, Nanos, nanos};
use crate::{ConfigError, Refusal};

/// In either direction. Each takes half the round trip, so they arrive in the order sent.
enum Packet {
    Fetch { id: usize, credit: usize },
    Call(Call<u64>),
    Delivery { fetch: usize, item: Item, attempt: u32, is_last: bool, backlog: u64 },
    Reply(Call<u64>),
}

pub(super) struct Pull<I> {
    jobs: I,
    next_job: Option<Job>,
    published: u64,
    broker: Broker,
    store: Store,
    /// Each with the credit that it has left.
    open_fetches: VecDeque<(usize, usize)>,
    wire: VecDeque<(Nanos, Packet)>,
    puller: Puller<Item, u64>,
    next_offer: Nanos,
    /// Something has happened that the consumer has not yet acted on.
    is_stirred: bool,
    is_shut_out: bool,
}

impl<I: Iterator<Item = Job>> Pull<I> {
    pub(super) fn new(
        mut jobs: I,
        broker: Broker,
        keyed: bool,
        station: &Station,
    ) -> Result<Self, ConfigError> {
        broker.terms.validate()?;
        if broker.terms.lease.is_some_and(|lease| nanos(lease) <= broker.round_trip) {
            let valid = "longer than the round trip, or no job could ever be settled in time";
            return Err(ConfigError::new("lease", broker.terms.lease.unwrap_or_default(), valid));
        }
        let room = station.engine.room_settings();
        let rules = Rules {
            terms: broker.terms,
            retry: Retry::new(),
            discarded: Verdict::DeadLetter,
            keyed,
        };
        Ok(Self {
            next_job: jobs.next(),
            jobs,
            published: 0,
            broker,
            store: Store::default(),
            open_fetches: VecDeque::new(),
            wire: VecDeque::new(),
            puller: Puller::new(rules, room),
            next_offer: 0,
            is_stirred: true,
            is_shut_out: false,
        })
    }

    fn transmit(&mut self, now: Nanos, packet: Packet) {
        (self.wire).push_back((now.saturating_add(self.broker.round_trip / 2), packet));
    }

    fn lease_from(&self, now: Nanos) -> Nanos {
        now.saturating_add(self.broker.terms.lease.map_or(NEVER, nanos))
    }

    fn receive(&mut self, packet: Packet, station: &Station) {
        let now = station.now;
        match packet {
            Packet::Fetch { id, credit } => self.open_fetches.push_back((id, credit)),
            Packet::Call(call) => {
                let until = self.lease_from(now);
                match &call {
                    Call::Settle(batch) => (batch.iter())
                        .for_each(|one| self.store.settle(*one.receipt(), one.verdict())),
                    Call::Extend(indexes) => {
                        (indexes.iter()).for_each(|&index| self.store.extend(index, until))
                    }
                }
                self.transmit(now, Packet::Reply(call));
            }
            Packet::Reply(call) => self.puller.call_succeeded(call),
            Packet::Delivery { fetch, item, attempt, is_last, backlog } => {
                let incoming = Incoming {
                    message: item,
                    receipt: item.index,
                    age: Some(now - item.job.arrival),
                    attempt,
                    key: station.tagger.tags(&item.job).key,
                };
                self.puller.set_backlog(now, Some(backlog));
                self.puller.delivered(now, fetch, incoming);
                if is_last {
                    self.puller.fetch_ended(now, fetch, false);
                }
            }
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
            let is_last = credit == 1;
            self.open_fetches.pop_front_if(|_| is_last);
            let item = Item { job, index, delivery: 0 };
            let backlog = self.store.backlog();
            self.transmit(now, Packet::Delivery { fetch, item, attempt, is_last, backlog });
        }
    }

    fn consume(&mut self, station: &mut Station) {
        let now = station.now;
        self.puller.set_room(station.engine.room_settings());
        let recalled = self.puller.sweep(now, |_| false);
        if !recalled.is_empty() {
            for item in station.recall(|item| recalled.contains(&item.delivery)) {
                self.puller.ended(now, item.delivery, Ending::Unhandled);
            }
        }
        while !station.is_sending()
            && now >= self.next_offer
            && let Some((delivery, item)) = self.puller.next_offer()
            && let Some(sent) = station.send(Item { delivery, ..item }, now - item.job.arrival)
        {
            self.on_sent(now, sent);
        }
        if let Some(call) = self.puller.next_call(now, |_| false) {
            self.transmit(now, Packet::Call(call));
        }
        while let Some(request) = self.puller.next_fetch(now) {
            let (id, credit) = (request.id, request.credit);
            self.transmit(now, Packet::Fetch { id, credit });
        }
    }
}

impl<I: Iterator<Item = Job>> Feed for Pull<I> {
    fn next_event(&self, station: &Station) -> Nanos {
        if self.is_shut_out {
            return NEVER;
        } else if self.is_stirred {
            return station.now;
        }
        let events = [
            self.next_job.map(|job| job.arrival),
            self.wire.front().map(|(arrives, _)| *arrives),
            Some(self.store.next_expiry()),
            Some(self.next_offer).filter(|&at| at > station.now),
        ];
        (events.into_iter().flatten()).fold(self.puller.next_deadline(station.now), Nanos::min)
    }

    fn act(&mut self, station: &mut Station) {
        let now = station.now;
        while let Some((_, packet)) = self.wire.pop_front_if(|(arrives, _)| *arrives <= now) {
            self.receive(packet, station);
        }
        self.serve_fetches(now);
        self.consume(station);
        self.is_stirred = false;
    }

    fn on_sent(&mut self, now: Nanos, sent: Sent) {
        self.is_stirred = true;
        match sent {
            Sent::Taken { pushback } => self.next_offer = now.saturating_add(pushback),
            Sent::Refused(item, Refusal::Full) => {
                self.next_offer = now.saturating_add(MILLISECOND.max(item.job.service / 16));
                self.puller.put_back(item.delivery, item);
            }
            Sent::Refused(item, refusal) => {
                self.is_shut_out |= refusal != Refusal::TooLarge;
                self.puller.ended(now, item.delivery, Ending::Discarded);
            }
        }
    }

    fn on_start(&mut self, now: Nanos, item: &Item) {
        self.puller.started(now, item.delivery);
    }

    fn on_end(&mut self, now: Nanos, item: &Item, ending: Ending) -> bool {
        self.is_stirred = true;
        self.puller.ended(now, item.delivery, ending);
        ending == Ending::Handled && self.store.complete(item.index)
    }

    fn is_done(&self) -> bool {
        let is_quiet = self.store.is_empty() && !self.puller.is_calling();
        self.is_shut_out || (self.next_job.is_none() && is_quiet)
    }

    fn finish(self, station: &mut Station) -> u64 {
        station.engine.set_source_stats(self.puller.stats(station.now));
        self.published + self.next_job.into_iter().chain(self.jobs).count() as u64
    }
}
