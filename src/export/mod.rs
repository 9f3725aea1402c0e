//! Snapshots and troubles out to `metrics` and `tracing`, and traffic out to a trace file. None of
//! it runs for an item that goes well but the recorder's one non-blocking send.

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
use std::collections::BTreeMap;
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
    /// Apart from the state, whose lock is held while a recorder runs.
    told: Mutex<Told>,
}

#[derive(Default)]
struct State {
    due: Nanos,
    health: Health,
    #[cfg(feature = "metrics")]
    published: publisher::Published,
}

/// What is exported beside the snapshot: a source's notices, and how the buffer ended.
#[derive(Clone, Default)]
struct Told {
    /// In the order of their first loss, which the publisher relies on.
    lost: Vec<(&'static str, u64)>,
    commit_lags: BTreeMap<String, u64>,
    has_failed: bool,
}

impl Exporter {
    /// The broker has dropped this many more messages.
    pub(crate) fn add_lost(&self, reason: &'static str, count: u64) {
        let lost = &mut self.told.lock().lost;
        match lost.iter_mut().find(|(known, _)| *known == reason) {
            Some((_, total)) => *total = total.saturating_add(count),
            None => lost.push((reason, count)),
        }
    }

    /// `None` if the partition is no longer ours. A recorder cannot forget a series, so that is 0.
    pub(crate) fn set_commit_lag(&self, partition: String, messages: Option<u64>) {
        self.told.lock().commit_lags.insert(partition, messages.unwrap_or(0));
    }

    /// The buffer has ended with an error. Tell this before the last export.
    pub(crate) fn set_failed(&self) {
        self.told.lock().has_failed = true;
    }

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
                state.export(now, health, &snapshot, &self.told);
            }
            drop(state);
            if !self.is_owed.fetch_or(false, Ordering::AcqRel) {
                return;
            }
        }
    }
}

impl State {
    #[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
    fn export(
        &mut self,
        now: Nanos,
        health: Health,
        snapshot: impl Fn() -> Snapshot,
        told: &Mutex<Told>,
    ) {
        self.due = (now / PERIOD + 1) * PERIOD;
        // A snapshot and its forecasts cost more than all else that a quiet buffer does.
        let snapshot = LazyCell::new(snapshot);
        #[cfg(feature = "tracing")]
        if health != self.health {
            events::announce(self.health, health, &snapshot);
        }
        self.health = health;
        #[cfg(feature = "metrics")]
        if publisher::has_recorder() {
            let told = told.lock().clone();
            series::publish(&mut self.published.publisher(&snapshot), &snapshot, &told);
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
