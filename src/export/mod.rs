//! Snapshots out to `metrics` and `tracing`, and traffic out to a trace file. None of it runs for
//! each item but the recorder's one non-blocking send.

#[cfg(feature = "tracing")]
mod events;
#[cfg(feature = "metrics")]
mod publisher;
#[cfg(feature = "record")]
pub mod record;
#[cfg(feature = "metrics")]
mod series;
#[cfg(feature = "metrics")]
mod sums;

use parking_lot::Mutex;

use crate::Snapshot;
use crate::forecast::Health;
use crate::time::{Nanos, SECOND};

const PERIOD: Nanos = SECOND;

#[derive(Default)]
pub(crate) struct Exporter(Mutex<State>);

#[derive(Default)]
struct State {
    due: Nanos,
    health: Health,
    #[cfg(feature = "metrics")]
    published: publisher::Published,
}

impl Exporter {
    /// Exports once a second, at each change of health, and when told to `regardless`.
    pub(crate) fn poll(
        &self,
        now: Nanos,
        regardless: bool,
        health: Health,
        snapshot: impl FnOnce() -> Snapshot,
    ) {
        let is_due = |state: &State| regardless || now >= state.due || health != state.health;
        // A recorder or a subscriber that uses the buffer comes back here, and must not wait.
        let due = self.0.try_lock().is_none_or(|state| is_due(&state));
        if !(due && cfg!(any(feature = "metrics", feature = "tracing"))) {
            return;
        }
        let snapshot = snapshot();
        let Some(mut state) = self.0.try_lock() else {
            return;
        };
        state.due = (now / PERIOD + 1) * PERIOD;
        #[cfg(feature = "tracing")]
        events::announce(state.health, &snapshot);
        state.health = snapshot.health();
        #[cfg(feature = "metrics")]
        series::publish(&mut state.published.publisher(&snapshot), &snapshot);
    }
}
