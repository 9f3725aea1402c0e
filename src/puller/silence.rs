//! Since when the broker has not been answering.
//!
//! A fetch may wait for messages for as long as it likes, so only its failures count. Every other
//! call counts from when it is made, until one of its kind succeeds.

use super::{Action, Event};
use crate::time::Nanos;

#[derive(Debug, Default)]
pub(super) struct Silence {
    fetch_failed: Option<Nanos>,
    call_made: Option<Nanos>,
    /// Whether that call has failed. It may never be made again, so any answer then ends it.
    has_call_failed: bool,
    backlog_asked: Option<Nanos>,
}

impl Silence {
    pub(super) fn since(&self) -> Option<Nanos> {
        [self.fetch_failed, self.call_made, self.backlog_asked].into_iter().flatten().min()
    }

    pub(super) fn on_action<R>(&mut self, now: Nanos, action: &Action<R>) {
        match action {
            Action::Call(_) => {
                self.call_made.get_or_insert(now);
                self.has_call_failed = false;
            }
            Action::AskBacklog => self.backlog_asked = Some(now),
            _ => {}
        }
    }

    pub(super) fn on_answer(&mut self) {
        (self.fetch_failed, self.backlog_asked) = (None, None);
        self.call_made = self.call_made.filter(|_| !self.has_call_failed);
    }

    pub(super) fn on_event<R>(&mut self, now: Nanos, event: &Event<R>) {
        if matches!(event, Event::Backlog(_)) {
            self.backlog_asked = None;
        }
        match event {
            Event::FetchEnded { failed: true, .. } => _ = self.fetch_failed.get_or_insert(now),
            // With no backlog, the next fetch may rightly never return.
            Event::FetchEnded { .. } | Event::Backlog(Some(0)) => self.on_answer(),
            Event::CallSucceeded(_) => (self.call_made, self.backlog_asked) = (None, None),
            Event::CallFailed { .. } => self.has_call_failed = true,
            _ => {}
        }
    }
}
