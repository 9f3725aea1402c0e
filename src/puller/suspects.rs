//! The limit on deliveries, which is for a message that crashes the process.
//!
//! A crash adds a delivery to every message that was held, and they all come back together. So on
//! their last two deliveries they run one at a time: first from the oldest, then from the newest.
//! That settles those on either side of the guilty one before it reaches the limit.

use super::ledger::Stage;
use super::{Puller, Rules};

impl Rules {
    /// Whether this is one of a message's last two deliveries, and not its first.
    pub(super) fn is_suspect(&self, attempt: u32) -> bool {
        attempt > 1 && self.max_deliveries.is_some_and(|limit| attempt >= limit - 1)
    }

    /// The reason to give a message up unhandled, if it has come too often.
    pub(crate) fn too_many_deliveries(&self, attempt: u32) -> Option<String> {
        let limit = self.max_deliveries.filter(|&limit| attempt > limit)?;
        Some(format!("it was delivered {attempt} times, and max_deliveries is {limit}"))
    }
}

impl<M, R: Clone> Puller<M, R> {
    /// Lets the next suspect be offered, once a crash could no longer bring back the one before.
    pub(super) fn release_next_suspect(&mut self) {
        let Some((oldest, newest)) = self.ledger.suspects() else { return };
        let is_open = |id| match self.ledger.get(id) {
            Some(held) => !held.has_run || matches!(held.stage, Stage::Running { .. }),
            None => self.outbox.contains(id),
        };
        if self.on_trial.is_some_and(is_open) {
            return;
        }
        let attempt = self.ledger.get(newest).map(|held| held.tags.attempt);
        let next = if attempt >= self.rules.max_deliveries { newest } else { oldest };
        self.ledger.release_suspect(next);
        self.on_trial = Some(next);
    }
}
