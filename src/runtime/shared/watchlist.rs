//! The calls that run in the user's own loop under a handler timeout. Nothing can drop their work, so
//! the buffer's timer ends them in its place, and their guards then have nothing left to end.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::engine::CallId;
use crate::time::{NEVER, Nanos};

/// A call and the copies of its items, until one side takes them to end it.
pub(crate) type OpenCall<T> = Mutex<Option<(CallId, Vec<T>)>>;

/// Oldest first, which with one timeout for all is also the order in which they are due.
pub(crate) struct Watchlist<T>(Option<Mutex<VecDeque<Watched<T>>>>);

struct Watched<T> {
    due: Nanos,
    call: Weak<OpenCall<T>>,
}

impl<T> Watchlist<T> {
    pub(super) fn new(timeout: Option<Duration>) -> Self {
        Self(timeout.map(|_| Mutex::default()))
    }

    #[inline]
    pub(crate) fn is_kept(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn add(&self, due: Nanos, call: &Arc<OpenCall<T>>) {
        let Some(mut calls) = self.0.as_ref().map(Mutex::lock) else { return };
        if calls.len() == calls.capacity() {
            calls.retain(|watched| watched.call.strong_count() > 0);
        }
        calls.push_back(Watched { due, call: Arc::downgrade(call) });
    }

    pub(super) fn take_overdue(&self, now: Nanos) -> Vec<(CallId, Vec<T>)> {
        let Some(mut calls) = self.0.as_ref().map(Mutex::lock) else { return Vec::new() };
        let over =
            calls.iter().take_while(|it| it.due <= now || it.call.strong_count() == 0).count();
        calls.drain(..over).filter_map(|watched| watched.call.upgrade()?.lock().take()).collect()
    }

    pub(super) fn next_due(&self) -> Nanos {
        self.0.as_ref().and_then(|calls| Some(calls.lock().front()?.due)).unwrap_or(NEVER)
    }
}
