//! A message on its way through the buffer.

use std::fmt::{self, Debug};
use std::panic::resume_unwind;
use std::sync::Arc;

/// A message inside a [`Consumer`](super::Consumer)'s buffer. One that a shutdown returns is
/// handed back to its broker too.
pub struct Pulled<M> {
    message: M,
    /// What a closure of the builder panicked with, when it read this message.
    panic: Option<Arc<String>>,
}

impl<M> Pulled<M> {
    pub(super) fn new(message: M) -> Self {
        Self { message, panic: None }
    }

    /// The message.
    pub fn message(&self) -> &M {
        &self.message
    }

    pub(super) fn into_message(self) -> M {
        self.message
    }

    pub(super) fn fail_with(&mut self, panic: String) {
        self.panic = Some(Arc::new(panic));
    }

    /// Carries on a closure's panic in the handler's place, where it is counted, reported and
    /// retried like any other failure. The handler never sees a message whose key is unknown.
    pub(super) fn into_handler_input(self) -> M {
        match self.panic {
            None => self.message,
            Some(panic) => resume_unwind(Box::new(format!("reading the message: {panic}"))),
        }
    }

    pub(super) fn copy_with(&self, copy: impl FnOnce(&M) -> Option<M>) -> Option<Self> {
        Some(Self { message: copy(&self.message)?, panic: self.panic.clone() })
    }
}

impl<M> Debug for Pulled<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pulled").finish_non_exhaustive()
    }
}
