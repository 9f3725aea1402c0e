//! The decisions of a consumer that pulls from a broker: when to fetch and how much, what to offer
//! to the buffer, which leases to extend or give up, what to answer, and how to shut down.
//!
//! A driver, whether tokio or the simulator, decides nothing. Whenever it is woken, it
//! 1. passes each answer of the broker to `handle`,
//! 2. calls `poll`, and carries out the actions that this returns, and
//! 3. sleeps until `next_deadline`, or until the broker or the buffer wakes it.
//!
//! `poll` takes the buffer's lock twice, however many messages it moves.
//!
//! Invariant: a delivery is in the ledger, or in the outbox, or counted as ended in the stats.

mod calls;
mod fetches;
mod fetching;
mod lag;
mod lease;
mod ledger;
mod offering;
mod outbox;
mod pause;
mod ring;
mod settlement;
mod shutdown;
mod silence;
mod suspects;
mod sweep;
mod terms;
#[cfg(test)]
mod tests;
mod timing;
mod weights;
mod window;

pub(crate) use calls::Call;
pub(crate) use fetching::{Incoming, Request};
pub(crate) use pause::Jitter;
pub use settlement::{Settlement, Verdict};
pub(crate) use shutdown::FLUSH_TIME;
pub use terms::{DeadLetters, Terms};

use std::time::Duration;

use crate::ConfigError;
use crate::engine::{Engine, Entry, InPlace, ItemId, Limits, Phase, Settings, SourceStats};
use crate::time::{self, NEVER, Nanos};
use calls::Calls;
use fetches::Fetches;
use lag::Lag;
use lease::LeaseTimes;
use ledger::Ledger;
use offering::Offers;
use outbox::Outbox;
use shutdown::Shutdown;
use silence::Silence;
use timing::ServiceTime;
use weights::Weights;
use window::Window;

/// What the source can do and what the user chose.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub(crate) terms: Terms,
    /// The answer for a message that the buffer discards.
    pub(crate) discarded: Verdict,
    pub(crate) keyed: bool,
    pub(crate) grace: Duration,
    pub(crate) max_deliveries: Option<u32>,
    pub(crate) jitter: Jitter,
}

impl Rules {
    pub(crate) fn new(terms: Terms, keyed: bool) -> Self {
        // With the time to flush, that is the 30 s which Kubernetes gives a pod to stop.
        let grace = Duration::from_secs(25);
        Self {
            terms,
            discarded: Verdict::DeadLetter,
            keyed,
            grace,
            max_deliveries: None,
            jitter: Jitter::default(),
        }
    }

    pub(crate) fn validate(&self, settings: &Settings) -> Result<(), ConfigError> {
        if self.max_deliveries == Some(0) {
            return Err(ConfigError::new("max_deliveries", 0, "at least 1"));
        }
        let keeps_discarded = self.discarded == Verdict::DeadLetter;
        self.terms.check_place_for(&[
            ("attempts", settings.retry.is_some_and(|retry| retry.attempts.is_some())),
            ("max_deliveries", self.max_deliveries.is_some()),
            ("deadline", keeps_discarded && settings.tagged.deadline),
            ("max_wait", keeps_discarded && settings.max_wait.is_some()),
            ("weight_capacity", keeps_discarded && settings.weight_capacity.is_some()),
        ])
    }

    /// Whether a message may be held for as long as it takes.
    fn can_hold(&self) -> bool {
        self.terms.lease.is_none() || self.terms.extends_leases
    }
}

/// Sets a buffer up for a source with these terms.
pub(crate) fn prepare_buffer(terms: &Terms, settings: &mut Settings) {
    (settings.pulled, settings.source_closes) = (true, terms.cumulative_acks);
    settings.never_gives_up = terms.dead_letters == DeadLetters::Nowhere;
    settings.retry.get_or_insert_default();
    settings.in_place = match Rules::new(*terms, settings.tagged.key) {
        rules if !rules.can_hold() => InPlace::Never,
        rules if rules.keyed || terms.retries_in_place => InPlace::Always,
        _ => InPlace::IfBlameless,
    };
}

/// What the driver tells. `M` is a message, and `R` its receipt.
pub(crate) enum Event<M, R> {
    Delivered {
        fetch: usize,
        incoming: Incoming<M, R>,
    },
    /// The source states how long the broker takes to answer.
    RoundTrip(Nanos),
    FetchEnded {
        fetch: usize,
        failed: bool,
    },
    CallSucceeded(Call<R>),
    CallFailed {
        call: Call<R>,
        is_fatal: bool,
    },
    Backlog(Option<u64>),
    /// Begin a graceful shutdown.
    Stop,
}

/// What the driver must do.
pub(crate) enum Action<R> {
    Fetch(Request),
    Call(Call<R>),
    AskBacklog,
    /// Tell the open fetches to return.
    EndFetches,
    /// The consumer is over: everything is settled, or its time has run out.
    Finish,
}

/// What `poll` needs of its driver at once.
pub(crate) trait Host<M, R> {
    type Waker;

    /// Runs a step on the buffer's engine, which has been told the time, and then its effects.
    fn with_engine<X>(&mut self, step: impl FnOnce(&mut Engine<M, Self::Waker>) -> X) -> X;

    fn waker(&self) -> Self::Waker;

    fn is_revoked(&self, receipt: &R) -> bool;

    fn report(&self, _: Incident<R>) {}
}

/// Something for the log.
pub(crate) enum Incident<R> {
    Failed {
        receipt: R,
        error: String,
        attempt: u32,
    },
    /// It would have been dead-lettered, had the source a place for that.
    Kept {
        receipt: R,
        error: String,
    },
}

pub(crate) struct Puller<M, R> {
    rules: Rules,
    limits: Limits,
    ledger: Ledger<M, R>,
    fetches: Fetches,
    offers: Offers<M>,
    outbox: Outbox<R>,
    calls: Calls,
    service: ServiceTime,
    weights: Weights,
    /// These two are as of the last poll.
    window: Window,
    lease: LeaseTimes,
    lag: Lag,
    silence: Silence,
    shutdown: Shutdown,
    stats: SourceStats,
    /// Empty between polls, and kept for its memory.
    journal: Vec<Entry>,
    next_sweep: Nanos,
    /// When a sweep last found messages waiting for the gate. Their patience counts from then.
    last_held_back: Nanos,
    /// The suspect that was last allowed to run.
    on_trial: Option<ItemId>,
    /// Completions to go before messages are again fetched ahead of the workers. Without this, a
    /// message that was handed back would be fetched again only to wait again.
    cooling: usize,
    incidents: Vec<Incident<R>>,
    /// The source says that no more will come.
    pub(crate) has_ended: bool,
}

impl<M, R: Clone> Puller<M, R> {
    pub(crate) fn new(mut rules: Rules, limits: Limits) -> Self {
        if rules.keyed && !rules.terms.ordered_fetches {
            rules.terms.max_fetches = 1;
        }
        let (service, fetches) = (ServiceTime::default(), Fetches::new(rules.jitter));
        Self {
            window: Window::bare(&limits),
            lease: LeaseTimes::new(&rules.terms, &service, fetches.round_trip()),
            rules,
            limits,
            ledger: Ledger::new(),
            fetches,
            offers: Offers::new(),
            outbox: Outbox::new(rules.jitter),
            calls: Calls::default(),
            service,
            weights: Weights::default(),
            lag: Lag::default(),
            silence: Silence::default(),
            shutdown: Shutdown::Running,
            stats: SourceStats::default(),
            journal: Vec::new(),
            next_sweep: NEVER,
            last_held_back: 0,
            on_trial: None,
            cooling: 0,
            incidents: Vec::new(),
            has_ended: false,
        }
    }

    pub(crate) fn handle(&mut self, now: Nanos, event: Event<M, R>) {
        self.silence.on_event(now, &event);
        match event {
            Event::Delivered { fetch, incoming } => self.delivered(now, fetch, incoming),
            Event::RoundTrip(round_trip) => self.fetches.state_round_trip(round_trip),
            Event::FetchEnded { fetch, failed } => self.fetch_ended(now, fetch, failed),
            Event::CallSucceeded(call) => self.call_succeeded(now, call),
            Event::CallFailed { call, is_fatal } => self.call_failed(now, call, is_fatal),
            Event::Backlog(backlog) => self.lag.set_backlog(now, backlog, self.rules.jitter),
            Event::Stop => self.stop_fetching(now),
        }
    }

    pub(crate) fn poll(&mut self, now: Nanos, host: &mut impl Host<M, R>) -> Vec<Action<R>> {
        let waker = host.waker();
        let is_closed = host.with_engine(|engine| {
            engine.read_journal(&mut self.journal, waker);
            self.limits = engine.limits();
            engine.phase() != Phase::Open || engine.is_asked_to_close()
        });
        self.ledger.set_key_depth(self.limits.key_depth);
        self.follow_journal();
        if is_closed || (self.has_ended && self.fetches.count() == 0 && self.is_settled()) {
            self.stop_fetching(now);
        }
        let (aborts, closes) = (self.shutdown.is_out_of_grace(now), self.stop_offering());
        let leaving = self.sweep(now, |receipt| host.is_revoked(receipt));
        self.release_next_suspect();
        self.take_stock(now);

        // Dropping a message or a waker runs user code, so these outlive the lock.
        let (mut waker, mut unhandled) = (Some(host.waker()), Vec::new());
        let mut stats = self.stats(now);
        stats.held += leaving.others.len();
        host.with_engine(|engine| {
            if aborts {
                unhandled = engine.abort();
            } else if closes {
                engine.close();
            }
            self.recall(engine, &leaving.from_buffer, &mut unhandled);
            self.make_offers(now, engine, &mut waker, &mut unhandled);
            if self.fetches.take_backlog_sign().is_some_and(|travel| engine.on_backlog(travel)) {
                engine.end_step();
            }
            engine.set_source_stats(stats);
            engine.take_journal(&mut self.journal);
        });
        self.follow_journal();
        self.hand_back(leaving.others);
        self.hand_back_if_closing();
        self.incidents.drain(..).for_each(|incident| host.report(incident));

        let mut actions = Vec::new();
        actions.extend(self.shutdown.must_end_fetches().then_some(Action::EndFetches));
        actions.extend(self.next_call(now, |receipt| host.is_revoked(receipt)).map(Action::Call));
        actions.extend(std::iter::from_fn(|| self.next_fetch(now)).map(Action::Fetch));
        if self.shutdown.is_running() && self.lag.must_ask(now) {
            actions.push(Action::AskBacklog);
        }
        if !actions.is_empty() {
            let before = self.silence.since();
            actions.iter().for_each(|action| self.silence.on_action(now, action));
            // If these calls hang, there may be no later poll to tell the engine of them.
            if self.silence.since() != before {
                let stats = self.stats(now);
                host.with_engine(|engine| engine.set_source_stats(stats));
            }
        }
        if self.is_done() || self.shutdown.is_out_of_time(now) {
            actions.push(Action::Finish);
        }
        actions
    }

    /// When to `poll` again, if nothing happens before. It may be due already.
    pub(crate) fn next_deadline(&self, now: Nanos) -> Nanos {
        let pauses = [
            self.fetches.not_before(),
            self.outbox.due(),
            self.offers.next_try(),
            self.lag.ask_at(),
        ];
        let later = pauses.into_iter().filter(|&at| at > now);
        later.fold(self.next_sweep.min(self.shutdown.deadline()), Nanos::min)
    }

    /// Whether it has stopped, and has nothing left to wait for or to say.
    pub(crate) fn is_done(&self) -> bool {
        self.shutdown.is_closing() && self.fetches.count() == 0 && self.is_settled()
    }

    /// Whether the broker has confirmed a verdict on every delivery.
    pub(crate) fn is_settled(&self) -> bool {
        self.held() == 0 && !self.calls.is_out()
    }

    fn stats(&self, now: Nanos) -> SourceStats {
        let round_trip = self.fetches.round_trip().mean();
        SourceStats {
            window: self.window.size,
            held: self.held(),
            round_trip: round_trip.map(time::from_seconds).map(time::duration),
            backlog: self.lag.backlog(),
            lag: self.lag.at(now).map(time::duration),
            silent_since: self.silence.since(),
            owns_backlog: self.rules.terms.own_backlog,
            ..self.stats.clone()
        }
    }

    /// The last stats. Whatever is still held is left for the broker to deliver again.
    pub(crate) fn last_stats(&self, now: Nanos) -> SourceStats {
        let mut stats = self.stats(now);
        stats.settlement_errors += std::mem::take(&mut stats.held) as u64;
        stats
    }

    fn held(&self) -> usize {
        self.ledger.len() + self.outbox.len()
    }
}
