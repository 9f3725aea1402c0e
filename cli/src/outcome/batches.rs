//! The figures of a run in batches.

use pushpace::Snapshot;
use serde::Serialize;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Batches {
    pub calls: u64,
    pub mean_size: Option<f64>,
    pub largest: usize,
    /// The size in force at the end.
    pub last_size: usize,
    pub left: Left,
}

/// How many batches left for each reason.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Left {
    pub full: u64,
    pub time: u64,
    pub idle: u64,
    pub shutdown: u64,
}

impl Batches {
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        snapshot.batches().map(|stats| Self {
            calls: stats.batches(),
            mean_size: stats.mean_size(),
            largest: stats.largest(),
            last_size: stats.size(),
            left: Left {
                full: stats.left_full(),
                time: stats.left_after_waiting(),
                idle: stats.left_idle(),
                shutdown: stats.left_at_shutdown(),
            },
        })
    }
}
