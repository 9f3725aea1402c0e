//! Closing, draining and ending.

use super::{DiscardReason, Engine, Outcome, Progress};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    #[default]
    Open,
    /// Nothing enters, and what is inside is still served.
    Closed,
    /// Nothing is inside, and the counts of admitted items are final.
    Ended,
}

/// Why the engine closed itself.
#[derive(Clone, Debug)]
pub(crate) enum Fault {
    Overflowed,
    PolicyPanicked(String),
}

#[derive(Default)]
pub(super) struct Lifecycle {
    phase: Phase,
    fault: Option<Fault>,
    /// Whether it ended before it had drained.
    was_aborted: bool,
    /// Whether it starts nothing more, retries included.
    has_stopped: bool,
}

impl<T, W> Engine<T, W> {
    #[inline]
    pub(crate) fn phase(&self) -> Phase {
        self.lifecycle.phase
    }

    pub(crate) fn was_aborted(&self) -> bool {
        self.lifecycle.was_aborted
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.lifecycle.has_stopped
    }

    pub(crate) fn fault(&self) -> Option<&Fault> {
        self.lifecycle.fault.as_ref()
    }

    pub(crate) fn set_paused(&mut self, paused: bool) {
        self.settings.gate.paused = paused;
        self.dispatcher.configure(self.now, &self.settings);
        self.consider_next_call();
        self.refresh_mode();
        self.wake_journal_reader();
        self.end_step();
    }

    pub(crate) fn add_pool(&mut self) {
        self.dispatcher.set_pools(self.dispatcher.pools() + 1);
        self.end_step();
    }

    pub(crate) fn remove_pool(&mut self) {
        self.dispatcher.set_pools(self.dispatcher.pools() - 1);
    }

    pub(crate) fn close(&mut self) {
        self.stop_admitting();
        self.end_step();
    }

    /// Closes, and discards what is waiting. Running items go on.
    pub(crate) fn stop(&mut self) {
        self.stop_admitting();
        self.lifecycle.has_stopped = true;
        for queued in self.extract(|_| true) {
            self.discard(queued, DiscardReason::Closed);
        }
        self.end_step();
    }

    /// Ends now: returns the waiting items, oldest first, and counts the running as abandoned.
    pub(crate) fn abort(&mut self) -> Vec<T> {
        self.stop_admitting();
        let unhandled = self.extract(|_| true).into_iter().map(|it| self.hand_back(it)).collect();
        let (running, timed) = self.dispatcher.abandon_all();
        self.counts.on_finish(Outcome::Abandoned, running);
        for detail in timed.iter().flat_map(|(_, call)| &call.details) {
            self.occupancy.remove_weight(detail.weight);
            self.release_span(detail.id);
            self.note(detail.id, Progress::Unhandled);
        }
        self.lifecycle.was_aborted |= self.phase() != Phase::Ended;
        self.end_step();
        unhandled
    }

    pub(super) fn fail(&mut self, fault: Fault) {
        self.lifecycle.fault.get_or_insert(fault);
        self.stop_admitting();
    }

    #[inline]
    pub(super) fn is_drained(&self) -> bool {
        self.phase() != Phase::Open
            && self.not_running() == 0
            && self.retries.is_empty()
            // A running item may yet fail and come back.
            && (self.settings.retry.is_none() || self.dispatcher.running() == 0)
    }

    pub(super) fn end_if_idle(&mut self) {
        if self.phase() == Phase::Closed && self.dispatcher.running() == 0 {
            self.lifecycle.phase = Phase::Ended;
            self.effects.signal = true;
            self.effects.rearm = true;
        }
    }

    fn stop_admitting(&mut self) {
        if self.phase() == Phase::Open {
            self.lifecycle.phase = Phase::Closed;
            self.effects.signal = true;
            self.senders.wake_all(self.now, &mut self.effects.wakers);
            self.wake_journal_reader();
            self.refresh_mode();
        }
    }
}
