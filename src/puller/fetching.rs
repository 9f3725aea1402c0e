//! Credit: when to fetch and how much, and taking in the answers.

use super::lease::LeaseTimes;
use super::ledger::{Held, Whereabouts};
use super::ring::ItemId;
use super::window::{Window, within_rate};
use super::{Action, Puller, Warning};
use crate::engine::{Caution, Command, Crowding, Entry, Fate, Intake, Refusal, Tags, Ticket};
use crate::forecast::GateState;
use crate::time::{NEVER, Nanos, SECOND};

/// After this long without work, the next messages may be of another kind, and the window starts
/// again from one for each worker. It is a guess: the restart costs a burst one round trip.
const RESTART_AFTER: Nanos = 5 * SECOND;
/// In an outage, so many untried messages are held for the probes.
const TO_PROBE_WITH: usize = 4;
/// The window grows by no more than eight times to make up for messages that are parked as they come.
const MOST_PARKED: f64 = 0.875;
/// That share is of about this many messages.
const PARKED_MEMORY: f64 = 64.0;

/// A fetch to make.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub(crate) id: usize,
    pub(crate) credit: usize,
    /// The window, and all that is held outside it.
    pub(crate) unsettled: usize,
}

/// What the broker says of a message.
#[derive(Debug)]
pub(crate) struct Incoming<R> {
    pub(crate) fetch: usize,
    pub(crate) receipt: R,
    /// How long ago it was published.
    pub(crate) age: Option<Nanos>,
    pub(crate) delivery: u32,
}

impl<R: Clone> Puller<R> {
    /// Keeps a message's receipt, and completes the tags with which it enters the buffer.
    #[inline]
    pub(crate) fn on_delivery(&mut self, now: Nanos, incoming: Incoming<R>, tags: &mut Tags) {
        let Incoming { fetch, receipt, age, delivery } = incoming;
        let is_repeat = delivery > 1;
        self.silence.on_answer();
        self.fetches.answer(now, fetch, is_repeat, self.lag.backlog());
        self.stats.delivered += 1;
        self.stats.redeliveries += u64::from(is_repeat);
        if let Some(age) = age.filter(|_| !is_repeat) {
            self.lag.record(now, age);
        }
        // One that is over the budget will be discarded, and must not overflow the sums till then.
        let weight =
            tags.weight.min(self.intake.weight_capacity.map_or(0, |it| it.saturating_add(1)));
        if weight > 0 || self.intake.weight_capacity.is_some() {
            self.weights.record(weight);
        }
        tags.id = self.ledger.insert(Held {
            receipt,
            whereabouts: Whereabouts::Outside,
            weight,
            delivered: now,
            age: age.unwrap_or(0),
            renewed: now,
            next_recall: 0,
            delivery,
            has_lapsed: false,
        });
        (tags.wants_exit, tags.may_return) = (true, self.rules.may_return(delivery));
        if self.rules.is_risky(delivery) {
            tags.caution.get_or_insert(Caution::Risky);
            self.newest_risky = Some(delivery);
        }
        self.next_sweep = self.next_sweep.min(now.saturating_add(self.lease.sweep_every));
    }

    /// Takes the buffer's answer to a delivery. This must come before the message's fate.
    #[inline]
    pub(crate) fn on_entry(&mut self, now: Nanos, id: ItemId, entry: Result<Ticket, Entry>) {
        match entry {
            Ok(ticket) => self
                .ledger
                .get_mut(id)
                .into_iter()
                .for_each(|it| it.whereabouts = Whereabouts::Inside(ticket)),
            Err(Entry::Discarded(reason)) => {
                self.on_fate(now, id, Fate::Discarded(reason), String::new)
            }
            Err(entry) => {
                debug_assert!(
                    matches!(entry, Entry::Refused(it) if it.refusal != Refusal::TooLarge)
                );
                self.has_outsiders = true;
            }
        }
    }

    /// Whether messages have just come, and by the broker's last count more are left.
    pub(super) fn is_pouring(&self) -> bool {
        let (delivered, since_count) =
            (self.stats.delivered, self.stats.delivered - self.stats.counted.1);
        let left = self.lag.backlog().map_or(0, |backlog| backlog.saturating_sub(since_count));
        delivered > self.counted && left > 0
    }

    /// Works out the window and the lease's times, which many decisions of one poll then share.
    pub(super) fn take_stock(&mut self, now: Nanos, intake: Intake) {
        let before = std::mem::replace(&mut self.intake, intake);
        self.cooling =
            self.cooling.saturating_sub(intake.finished.saturating_sub(before.finished) as usize);
        if intake.running > 0 || intake.finished > before.finished {
            self.last_busy = now;
        }
        let delivered = (self.stats.delivered
            - std::mem::replace(&mut self.counted, self.stats.delivered))
            as f64;
        if delivered > 0.0 {
            let share =
                (intake.parked.saturating_sub(before.parked) as f64 / delivered).min(MOST_PARKED);
            let share = self.parked_share
                + (share - self.parked_share) * (delivered / PARKED_MEMORY).min(1.0);
            // Left to decay for ever, the share would become a number that is slow to compute with.
            self.parked_share = if share < 1e-3 { 0.0 } else { share };
        }
        let (terms, round_trip) = (&self.rules.terms, self.fetches.round_trip());
        self.lease = LeaseTimes::new(terms, intake.service.map_or(0, |(_, slow)| slow), round_trip);
        let (intake, fetched) = (within_rate(intake), 1.0 / (1.0 - self.parked_share));
        self.window = match intake.gate {
            GateState::Outage => Window { size: TO_PROBE_WITH + intake.running, batch: 1 },
            _ if self.cooling > 0 => Window::bare(&intake),
            _ => Window::measured(
                &intake,
                round_trip,
                self.lease.patience,
                terms.max_fetches,
                fetched,
            ),
        };
    }

    /// Opens the fetches that there is room for, and tells the buffer if there is none.
    pub(super) fn fetch(&mut self, now: Nanos) {
        let (terms, window, intake) = (self.rules.terms, self.window, self.intake);
        // A message that no worker could take is no reason to leave the workers idle. But under a
        // maximum wait, fetching past it would only be fetching more to discard.
        let aside =
            if intake.max_wait == NEVER { intake.out_of_reach.min(intake.capacity) } else { 0 };
        let delayed = self.ledger.len().saturating_sub(intake.unparked + intake.parked);
        let useful = window.size.saturating_sub(intake.unparked - aside.min(intake.unparked));
        let by_broker =
            terms.max_unsettled.map_or(usize::MAX, |most| most.saturating_sub(self.held()));
        let by_budget = (intake.parked_capacity.saturating_add(window.size))
            .saturating_sub(intake.parked + delayed + intake.unparked - aside.min(intake.unparked));
        let allowed = by_budget.min(by_broker).min(self.room_by_weight()).min(self.room_by_lease());
        let wanted = useful.min(allowed);

        // One fetch is enough to find out whether the broker is back.
        let most_open = if self.fetches.is_failing() { 1 } else { terms.max_fetches };
        let is_wanted =
            self.shutdown.is_running() && !self.has_ended && intake.gate != GateState::Paused;
        // A broker that is slow to take verdicts holds back the fetching too.
        let keeps_up = self.outbox.len() <= window.size.saturating_mul(2).max(64);
        while is_wanted
            && keeps_up
            && self.fetches.count() < most_open
            && now >= self.fetches.not_before()
        {
            let credit = wanted.saturating_sub(self.fetches.requested()).min(terms.max_credit);
            let worthwhile = if self.fetches.count() == 0 { 1 } else { window.batch };
            if credit < worthwhile.min(terms.max_credit) {
                break;
            }
            let (id, unsettled) =
                (self.fetches.open(now, credit), wanted.saturating_add(self.held()));
            self.actions.push(Action::Fetch(Request { id, credit, unsettled }));
        }

        let crowding = match self.fetches.requested() {
            0 if self.has_ended => Crowding::Full,
            0 if allowed == 0 && useful > 0 && self.outbox.len() == 0 => Crowding::AtLimit,
            0 if useful == 0 => Crowding::Full,
            _ if allowed < intake.parked / 8 => Crowding::NearLimit,
            _ => Crowding::None,
        };
        // Only batches have a use for knowing that the window is full.
        let crowding =
            if crowding == Crowding::Full && intake.batch_window.is_none() && intake.rate.is_none()
            {
                Crowding::None
            } else {
                crowding
            };
        if std::mem::replace(&mut self.crowding, crowding) != crowding {
            self.actions.push(Action::Tell(Command::Crowded(crowding)));
            if crowding == Crowding::AtLimit && by_broker == 0 {
                self.actions.push(Action::Warn(Warning::AtBrokersLimit(self.held()), None));
            }
        }
    }

    /// How many messages may be on their way, for all that is held to stay near the weight budget.
    fn room_by_weight(&self) -> usize {
        let held = self.ledger.weight() + self.outbox.weight();
        self.intake.weight_capacity.map_or(usize::MAX, |budget| self.weights.credit(budget, held))
    }

    /// How many messages may be on their way, for the broker to be able to take a verdict or an
    /// extension for each in a quarter of the lease. The rest of the lease may go on waiting.
    fn room_by_lease(&self) -> usize {
        if self.lease.usable == NEVER {
            return usize::MAX;
        }
        let round_trip = self.fetches.round_trip().mean().unwrap_or(0.0);
        let answerable = self.calls.messages_in(self.lease.usable / 4, round_trip);
        answerable.saturating_add(self.intake.workers).saturating_sub(self.held())
    }

    pub(super) fn fetch_ended(&mut self, now: Nanos, fetch: usize, failed: bool) {
        self.stats.source_errors += u64::from(failed);
        if self.fetches.close(now, fetch, failed) && !self.lag.has_backlog() {
            self.lag.caught_up(now);
            if self.intake.running == 0 && now - self.last_busy >= RESTART_AFTER {
                self.cooling = self.cooling.max(1);
            }
        }
    }
}
