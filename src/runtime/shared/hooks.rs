//! The user's code that a buffer keeps. None of it runs under the lock.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;

use super::tagger::Tagger;
use crate::{DiscardReason, Failure, GivenUp};

pub(crate) type DiscardHook<T> = Box<dyn Fn(T, DiscardReason) + Send + Sync>;
type FailureHook = Box<dyn Fn(&Failure) + Send + Sync>;
type GiveUpHook<T> = Box<dyn Fn(GivenUp<T>) + Send + Sync>;
pub(crate) type Copier<T> = Box<dyn Fn(&T) -> Option<T> + Send + Sync>;
type Restorer<T> = Box<dyn Fn(u64) -> Option<T> + Send + Sync>;

pub(crate) struct Hooks<T> {
    pub(crate) tagger: Tagger<T>,
    pub(crate) on_discard: Option<DiscardHook<T>>,
    pub(crate) on_give_up: Option<GiveUpHook<T>>,
    /// Copies an item before its handler takes it, so that it can run again.
    pub(crate) copier: Option<Copier<T>>,
    /// Makes an item again by its source's name for it, which takes the place of the copier.
    pub(crate) restorer: OnceLock<Restorer<T>>,
    pub(crate) supervision: Supervision,
}

/// What is done about handlers that fail.
#[derive(Default)]
pub(crate) struct Supervision {
    pub(crate) on_failure: Option<FailureHook>,
    pub(crate) stop_on_failure: bool,
}

impl<T> Hooks<T> {
    pub(crate) fn new(tagger: Tagger<T>, supervision: Supervision) -> Self {
        let restorer = OnceLock::new();
        Self { tagger, on_discard: None, on_give_up: None, copier: None, restorer, supervision }
    }
}

/// Runs user code whose panic is none of the caller's business. The panic hook has reported it.
pub(crate) fn shielded<R>(code: impl FnOnce() -> R) -> Option<R> {
    catch_unwind(AssertUnwindSafe(code)).ok()
}
