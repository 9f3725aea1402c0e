//! Changing the settings, closing, draining and ending.

use super::{DiscardReason, Engine, Outcome, Settings};
use crate::ConfigError;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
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

impl<T, W> Engine<T, W> {
    pub(crate) fn phase(&self) -> Phase {
        self.phase
    }

    pub(crate) fn was_aborted(&self) -> bool {
        self.aborted
    }

    pub(crate) fn fault(&self) -> Option<&Fault> {
        self.fault.as_ref()
    }

    /// Changes nothing if the new settings are invalid, or if the policy refuses them.
    pub(crate) fn reconfigure(
        &mut self,
        change: impl FnOnce(&mut Settings),
    ) -> Result<(), ConfigError> {
        let mut settings = self.settings.clone();
        change(&mut settings);
        settings.validate()?;
        let controls = self.governor.controls;
        let former = std::mem::replace(&mut self.settings, settings);
        let verdict = self.configure();
        if verdict.is_err() {
            (self.settings, self.governor.controls) = (former, controls);
            // The policy took these settings before, and is only being reminded of them.
            self.configure().ok();
        }
        self.senders.recall_each();
        self.settle();
        verdict
    }

    pub(crate) fn add_pool(&mut self) {
        self.pools += 1;
        self.settle();
    }

    pub(crate) fn remove_pool(&mut self) {
        self.pools -= 1;
    }

    pub(crate) fn close(&mut self) {
        self.shut_the_door();
        self.settle();
    }

    /// Closes, and discards what is waiting. Running items go on.
    pub(crate) fn stop(&mut self) {
        self.shut_the_door();
        while let Some(queued) = self.queue.remove_oldest() {
            self.discard(queued, DiscardReason::Closed);
        }
        self.settle();
    }

    /// Ends now: returns the waiting items, oldest first, and counts the running as abandoned.
    pub(crate) fn abort(&mut self) -> Vec<T> {
        self.shut_the_door();
        let mut unhandled = Vec::with_capacity(self.queue.len());
        while let Some(queued) = self.queue.remove_oldest() {
            unhandled.push(self.hand_back(queued));
        }
        self.counts.handled[Outcome::Abandoned as usize] +=
            std::mem::take(&mut self.running) as u64;
        self.in_service.clear();
        self.aborted |= self.phase != Phase::Ended;
        self.weight = 0;
        self.settle();
        unhandled
    }

    pub(super) fn fail(&mut self, fault: Fault) {
        self.fault.get_or_insert(fault);
        self.shut_the_door();
    }

    #[inline]
    pub(super) fn is_drained(&self) -> bool {
        self.phase != Phase::Open && self.queue.len() == 0
    }

    pub(super) fn end_if_idle(&mut self) {
        if self.phase == Phase::Closed && self.running == 0 {
            self.phase = Phase::Ended;
            self.effects.signal = true;
            self.effects.rearm = true;
        }
    }

    fn shut_the_door(&mut self) {
        if self.phase == Phase::Open {
            self.phase = Phase::Closed;
            self.effects.signal = true;
            self.senders.wake_all(self.now, &mut self.effects.wakers);
            self.refresh_express();
        }
    }
}
