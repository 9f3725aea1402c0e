//! A message on its way through the buffer.

use std::fmt::{self, Debug};
use std::time::Duration;

use tokio::sync::mpsc::UnboundedSender;
use tokio::time::Instant;

use crate::Outcome;
use crate::engine::source::{Ending, Ticket};
use crate::runtime::worker::Witness;

pub(super) enum Progress {
    Started,
    Ended(Ending),
}

pub(super) type Reports = UnboundedSender<(Ticket, Instant, Progress)>;

/// Reports how a message ended, in whatever way it is dropped.
pub(super) struct Claim {
    pub(super) ticket: Ticket,
    reports: Reports,
    on_drop: Option<Ending>,
}

impl Claim {
    pub(super) fn new(ticket: Ticket, reports: &Reports) -> Self {
        Self { ticket, reports: reports.clone(), on_drop: Some(Ending::Unhandled) }
    }

    pub(super) fn end(mut self, ending: Ending) {
        self.on_drop = Some(ending);
    }

    /// For a message that goes back into the consumer's own keeping.
    pub(super) fn revoke(mut self) {
        self.on_drop = None;
    }

    fn report(&self, progress: Progress) {
        // With the consumer gone, the broker will deliver the message again.
        self.reports.send((self.ticket, Instant::now(), progress)).ok();
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(ending) = self.on_drop.take() {
            self.report(Progress::Ended(ending));
        }
    }
}

impl<M> Witness<Pulled<M>> for Option<Claim> {
    fn begin(pulled: &mut Pulled<M>) -> Self {
        pulled.claim.take().inspect(|claim| claim.report(Progress::Started))
    }

    fn conclude(self, outcome: Outcome) {
        let Some(claim) = self else { return };
        claim.end(match outcome {
            Outcome::Ok => Ending::Handled,
            Outcome::Failed | Outcome::Panicked | Outcome::TimedOut => Ending::Failed,
            Outcome::Abandoned => Ending::Unhandled,
        });
    }
}

/// A message inside a [`Consumer`](super::Consumer)'s buffer. One that a shutdown returns is
/// handed back to its broker too.
pub struct Pulled<M> {
    pub(super) message: M,
    pub(super) delivered: Instant,
    pub(super) age_at_delivery: Duration,
    /// Set while the buffer has the message.
    pub(super) claim: Option<Claim>,
}

impl<M> Pulled<M> {
    /// The message.
    pub fn message(&self) -> &M {
        &self.message
    }

    pub(super) fn age(&self) -> Duration {
        self.age_at_delivery.saturating_add(self.delivered.elapsed())
    }

    pub(super) fn ticket(&self) -> Option<Ticket> {
        self.claim.as_ref().map(|claim| claim.ticket)
    }
}

impl<M> Debug for Pulled<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pulled").field("age", &self.age()).finish_non_exhaustive()
    }
}
