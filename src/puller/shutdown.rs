//! A graceful stop: fetch no more, close the buffer, let it drain, and settle what is left.

use super::Puller;
use crate::engine::{Command, Leave};
use crate::time::{NEVER, Nanos, SECOND, nanos};

/// How long the broker gets to take the last settlements, and again to be flushed.
pub(crate) const FLUSH_TIME: Nanos = 5 * SECOND;

pub(super) enum Shutdown {
    Running,
    Stopping {
        has_ended_fetches: bool,
        has_closed_buffer: bool,
        /// When it stops waiting for handlers, and then for the broker.
        abort_at: Nanos,
        give_up_at: Nanos,
        /// The verdicts that had been given up when it began.
        lost_before: u64,
    },
}

impl Shutdown {
    pub(super) fn is_running(&self) -> bool {
        matches!(self, Self::Running)
    }

    /// Whether the buffer is closed, so that all which it has not admitted goes back.
    pub(super) fn is_closing(&self) -> bool {
        matches!(self, Self::Stopping { has_closed_buffer: true, .. })
    }

    pub(super) fn deadline(&self) -> Nanos {
        match self {
            Self::Running => NEVER,
            Self::Stopping { abort_at, give_up_at, .. } => *abort_at.min(give_up_at),
        }
    }

    /// True once, as the shutdown begins.
    pub(super) fn must_end_fetches(&mut self) -> bool {
        let Self::Stopping { has_ended_fetches, .. } = self else { return false };
        !std::mem::replace(has_ended_fetches, true)
    }

    /// True once, when the running handlers must be given up.
    pub(super) fn is_out_of_grace(&mut self, now: Nanos) -> bool {
        let Self::Stopping { abort_at, give_up_at, .. } = self else { return false };
        let is_due = now >= *abort_at;
        if is_due {
            (*abort_at, *give_up_at) = (NEVER, now.saturating_add(FLUSH_TIME));
        }
        is_due
    }

    pub(super) fn is_out_of_time(&self, now: Nanos) -> bool {
        matches!(self, Self::Stopping { give_up_at, .. } if now >= *give_up_at)
    }
}

impl<R: Clone> Puller<R> {
    pub(super) fn stop_fetching(&mut self, now: Nanos) {
        if self.shutdown.is_running() {
            self.shutdown = Shutdown::Stopping {
                has_ended_fetches: false,
                has_closed_buffer: false,
                abort_at: now.saturating_add(nanos(self.rules.grace)),
                give_up_at: NEVER,
                lost_before: self.stats.settlement_errors,
            };
        }
    }

    /// What to tell the buffer, as far as the shutdown has come.
    pub(super) fn shutdown_command(&mut self, now: Nanos) -> Option<Command<'static>> {
        let (aborts, is_cumulative) =
            (self.shutdown.is_out_of_grace(now), self.rules.terms.cumulative_acks);
        let Shutdown::Stopping { has_closed_buffer, .. } = &mut self.shutdown else { return None };
        // Handing one message back would repeat all that finished after it, so those on their way
        // are waited for, and all are handled.
        if !aborts && (*has_closed_buffer || (is_cumulative && self.fetches.count() > 0)) {
            return None;
        }
        (*has_closed_buffer, self.next_sweep) = (true, 0);
        let leave = if is_cumulative { Leave::Troubled } else { Leave::Unready };
        Some(if aborts { Command::Abort } else { Command::Close(leave) })
    }

    /// How many verdicts the broker may not have got since the shutdown began.
    pub(crate) fn lost_at_shutdown(&self) -> u64 {
        let Shutdown::Stopping { lost_before, .. } = self.shutdown else { return 0 };
        self.stats.settlement_errors + self.held() as u64 - lost_before
    }
}
