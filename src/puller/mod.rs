//! The decisions of a consumer that pulls from a broker: when to fetch and how much, which leases to
//! extend or give up, what to answer, and how to shut down.
//!
//! It keeps receipts and leases, and never sees a message or the core. A message enters the core as
//! it is delivered, and gives back exactly one fate. A driver, whether tokio or the simulator, decides
//! nothing. Whenever it is woken, it
//! 1. passes each answer of the broker to `on_delivery` or `handle`,
//! 2. under one lock, gives the core the new messages and the last commands, and takes its fates and
//!    its `Intake`,
//! 3. passes those to `on_entry`, `on_fate` and `poll`, and carries out the actions, and
//! 4. sleeps until `next_deadline`, or until the broker or the buffer wakes it.
//!
//! Invariant: a delivery is in the ledger, or in the outbox, or counted as ended in the stats.

mod calls;
mod fetches;
mod fetching;
mod lag;
mod lease;
mod ledger;
mod outbox;
mod pause;
mod ring;
mod round_trip;
mod rules;
mod settlement;
mod shutdown;
mod silence;
mod stats;
mod sweep;
mod terms;
mod verdicts;
mod weights;
mod window;

pub(crate) use calls::Call;
pub(crate) use fetching::{Incoming, Request};
pub(crate) use pause::Jitter;
pub(crate) use rules::Rules;
pub use settlement::{Settlement, Verdict};
pub(crate) use shutdown::FLUSH_TIME;
pub use stats::SourceStats;
pub use terms::{DeadLetters, Terms};

use crate::engine::{Command, Crowding, Intake, Phase};
use crate::time::{self, NEVER, Nanos};
use calls::Calls;
use fetches::Fetches;
use lag::Lag;
use lease::LeaseTimes;
use ledger::Ledger;
use outbox::Outbox;
use ring::ItemId;
use shutdown::Shutdown;
use silence::Silence;
use weights::Weights;
use window::Window;

/// What the driver tells. `R` is a message's receipt.
pub(crate) enum Event<R> {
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
    /// Pass this to the core, and poll again.
    Tell(Command<'static>),
    /// Log this, with the position of the message that it concerns.
    Warn(Warning, Option<R>),
    /// Tell the open fetches to return.
    EndFetches,
    /// The consumer is over: everything is settled, or its time has run out.
    Finish,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Warning {
    /// The buffer has discarded a message, and there is no place for it.
    Kept,
    /// A message goes back on its last delivery, and there is no place for it.
    LastDelivery,
    /// The broker's limit on unsettled messages, and not the window, is what stops the fetching.
    AtBrokersLimit(usize),
    /// Messages are this old when they come, and the broker is about to delete them.
    NearRetention(Nanos),
}

pub(crate) struct Puller<R> {
    rules: Rules,
    ledger: Ledger<R>,
    fetches: Fetches,
    outbox: Outbox<R>,
    calls: Calls,
    weights: Weights,
    lag: Lag,
    silence: Silence,
    shutdown: Shutdown,
    stats: SourceStats,
    /// Whether the source has said that no more will come.
    pub(crate) has_ended: bool,

    /// These four are as of the last poll.
    intake: Intake,
    window: Window,
    lease: LeaseTimes,
    crowding: Crowding,
    /// These two gather until the end of the next.
    actions: Vec<Action<R>>,
    leaving: Vec<(ItemId, Verdict)>,

    next_sweep: Nanos,
    /// Whether a message may be held that came too late to enter the buffer.
    has_outsiders: bool,
    /// When a sweep last found messages waiting for the gate. Their patience counts from then.
    last_held_back: Nanos,
    last_busy: Nanos,
    /// Completions to go before messages are again fetched ahead of the workers. Without this, a
    /// message that was handed back would be fetched again only to wait again.
    cooling: usize,
    /// The share of recent deliveries that were parked, and how many deliveries that has counted.
    parked_share: f64,
    counted: u64,
    /// Of the messages that may crash the process: the deliveries of the newest that is held, and
    /// the last one to get its verdict.
    newest_risky: Option<u32>,
    last_risky: Option<ItemId>,
}

impl<R: Clone> Puller<R> {
    pub(crate) fn new(mut rules: Rules, intake: Intake) -> Self {
        if rules.keyed && !rules.terms.ordered_fetches {
            rules.terms.max_fetches = 1;
        }
        let fetches = Fetches::new(rules.jitter);
        Self {
            window: Window::bare(&intake),
            lease: LeaseTimes::new(&rules.terms, 0, fetches.round_trip()),
            rules,
            intake,
            ledger: Ledger::new(),
            fetches,
            outbox: Outbox::new(rules.jitter),
            calls: Calls::default(),
            weights: Weights::default(),
            lag: Lag::default(),
            silence: Silence::default(),
            shutdown: Shutdown::Running,
            stats: SourceStats::default(),
            has_ended: false,
            crowding: Crowding::None,
            actions: Vec::new(),
            leaving: Vec::new(),
            next_sweep: NEVER,
            has_outsiders: false,
            last_held_back: 0,
            last_busy: 0,
            cooling: 0,
            parked_share: 0.0,
            counted: 0,
            newest_risky: None,
            last_risky: None,
        }
    }

    pub(crate) fn handle(&mut self, now: Nanos, event: Event<R>) {
        self.silence.on_event(now, &event);
        match event {
            Event::RoundTrip(round_trip) => self.fetches.state_round_trip(round_trip),
            Event::FetchEnded { fetch, failed } => self.fetch_ended(now, fetch, failed),
            Event::CallSucceeded(call) => self.call_succeeded(now, call),
            Event::CallFailed { call, is_fatal } => self.call_failed(now, call, is_fatal),
            Event::Backlog(backlog) => {
                self.stats.counted = (now, self.stats.delivered);
                self.lag.set_backlog(now, backlog, self.fetches.is_failing(), self.rules.jitter);
            }
            Event::Stop => self.stop_fetching(now),
        }
    }

    /// The commands that should go to the core together with the next deliveries.
    pub(crate) fn standing_commands(&mut self) -> impl Iterator<Item = Command<'static>> + use<R> {
        // The next risky message runs once a crash could no longer bring back the one before.
        let is_unsettled = self.last_risky.is_some_and(|id| self.outbox.contains(id));
        let risky = self.newest_risky.filter(|_| !is_unsettled).map(|delivery| {
            Command::ReleaseRisky { newest_first: Some(delivery) >= self.rules.max_deliveries }
        });
        let backlog = self.fetches.take_backlog_sign().map(Command::Backlog);
        let pouring = self.is_pouring().then_some(Command::Pouring);
        [backlog, pouring, Some(risky.unwrap_or(Command::Look))].into_iter().flatten()
    }

    pub(crate) fn poll(
        &mut self,
        now: Nanos,
        intake: Intake,
        is_revoked: impl Fn(&R) -> bool,
    ) -> Vec<Action<R>> {
        self.take_stock(now, intake);
        if intake.phase != Phase::Open
            || (self.has_ended && self.fetches.count() == 0 && self.is_settled())
        {
            self.stop_fetching(now);
        }
        let command = self.shutdown_command(now);
        self.actions.extend(command.map(Action::Tell));
        self.sweep(now, &is_revoked);
        self.release_leaving(now);
        self.actions.extend(self.shutdown.must_end_fetches().then_some(Action::EndFetches));
        let call = self.next_call(now, is_revoked);
        self.actions.extend(call.map(Action::Call));
        self.fetch(now);
        if self.shutdown.is_running() && self.lag.must_ask(now) {
            self.actions.push(Action::AskBacklog);
        }
        self.actions.iter().for_each(|action| self.silence.on_action(now, action));
        if self.is_done() || self.shutdown.is_out_of_time(now) {
            self.actions.push(Action::Finish);
        }
        std::mem::take(&mut self.actions)
    }

    /// When to `poll` again, if nothing happens before. It may be due already.
    pub(crate) fn next_deadline(&self, now: Nanos) -> Nanos {
        let pauses = [self.fetches.not_before(), self.outbox.due(), self.lag.ask_at()];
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

    /// Of a message that has no verdict yet.
    pub(crate) fn receipt(&self, id: ItemId) -> Option<&R> {
        self.ledger.get(id).map(|held| &held.receipt)
    }

    pub(crate) fn stats(&self, now: Nanos) -> SourceStats {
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
