//! Snapshots out to `metrics` and `tracing`, and traffic out to a trace file. None of it runs for
//! each item but the recorder's one non-blocking send.

#[cfg(feature = "tracing")]
mod events;
mod log;
#[cfg(feature = "metrics")]
mod publisher;
#[cfg(feature = "record")]
pub mod record;
#[cfg(feature = "metrics")]
mod series;
#[cfg(feature = "metrics")]
mod sums;

pub(crate) use log::Log;

use std::cell::LazyCell;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::Snapshot;
use crate::forecast::Health;
use crate::time::{Nanos, SECOND};

const PERIOD: Nanos = SECOND;

#[derive(Default)]
pub(crate) struct Exporter {
    state: Mutex<State>,
    /// An export that must not be skipped, as a buffer's last. Whoever holds the lock makes it.
    is_owed: AtomicBool,
}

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
        snapshot: impl Fn() -> Snapshot,
    ) {
        if !cfg!(any(feature = "metrics", feature = "tracing")) {
            return;
        }
        // Both sides write, so that one that misses the lock is seen by its holder.
        self.is_owed.fetch_or(regardless, Ordering::AcqRel);
        // A recorder or a subscriber that uses the buffer comes back here, and must not wait.
        while let Some(mut state) = self.state.try_lock() {
            let is_owed = self.is_owed.swap(false, Ordering::AcqRel);
            if is_owed || now >= state.due || health != state.health {
                state.export(now, health, &snapshot);
            }
            drop(state);
            if !self.is_owed.fetch_or(false, Ordering::AcqRel) {
                return;
            }
        }
    }
}

impl State {
    fn export(&mut self, now: Nanos, health: Health, snapshot: impl Fn() -> Snapshot) {
        self.due = (now / PERIOD + 1) * PERIOD;
        // A snapshot and its forecasts cost more than all else that a quiet buffer does.
        #[cfg_attr(not(any(feature = "metrics", feature = "tracing")), expect(unused_variables))]
        let snapshot = LazyCell::new(snapshot);
        #[cfg(feature = "tracing")]
        if health != self.health {
            events::announce(self.health, health, &snapshot);
        }
        self.health = health;
        #[cfg(feature = "metrics")]
        if publisher::has_recorder() {
            series::publish(&mut self.published.publisher(&snapshot), &snapshot);
        }
    }
}

#[cfg(all(test, feature = "metrics"))]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn with_no_recorder_no_snapshot_is_taken() {
        Exporter::default().poll(0, true, Health::default(), || unreachable!());
    }

    #[test]
    fn a_last_export_that_meets_another_is_made_after_it() {
        let (tx, _rx) = crate::Buffer::builder::<()>("b").build().unwrap();
        let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
        let _installed = metrics::set_default_local_recorder(&recorder);
        let (exporter, exports) = (Exporter::default(), Cell::new(0));
        exporter.poll(0, false, Health::default(), || {
            if exports.replace(exports.get() + 1) == 0 {
                exporter.poll(0, true, Health::default(), || unreachable!());
            }
            tx.monitor().snapshot()
        });
        assert_eq!(exports.get(), 2);
    }
}
