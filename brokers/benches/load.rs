//! The handler that every contender runs, and the figures that it keeps.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand_distr::{Distribution, Exp1};
use rand_pcg::Pcg64;
use tokio::time::{Instant, sleep, sleep_until};

pub const WORKERS: usize = 8;

/// Counted whole, so that a slow start shows.
pub const FAST_PHASE: Duration = Duration::from_secs(5);
const SLOW_PHASE: Duration = Duration::from_secs(40);

#[derive(Clone, Copy, Debug)]
pub enum Law {
    Constant,
    Exponential,
}

/// The handler's mean time in each phase.
#[derive(Clone, Copy)]
pub struct Load {
    pub fast: Duration,
    pub slow: Duration,
    pub law: Law,
}

impl Load {
    /// More than any contender can handle or hoard, so that there is always a backlog.
    pub fn messages_needed(&self) -> u64 {
        let rounds =
            FAST_PHASE.div_duration_f64(self.fast) + SLOW_PHASE.div_duration_f64(self.slow);
        WORKERS as u64 * rounds as u64 + 2000
    }
}

#[derive(Default)]
struct Tally {
    started: HashSet<u64>,
    fast_useful: u64,
    fast_busy: Duration,
    slow_useful: u64,
    slow_runs: u64,
    duplicates: u64,
}

pub struct Figures {
    pub fast_rate: f64,
    /// The share of the fast phase that workers spent in the handler. Unlike the rate, it does not
    /// depend on how late a loaded machine ends a sleep.
    pub fast_busy: f64,
    pub slow_rate: f64,
    /// Runs that began in the slow phase, on a message that had been begun before.
    pub duplicates: u64,
    slow_runs: u64,
}

impl Figures {
    pub fn duplicate_percent(&self) -> f64 {
        100.0 * self.duplicates as f64 / self.slow_runs.max(1) as f64
    }
}

#[derive(Clone)]
pub struct Handler {
    load: Load,
    slows_at: Instant,
    tally: Arc<Mutex<Tally>>,
}

impl Handler {
    pub fn start(load: Load) -> Self {
        Self { load, slows_at: Instant::now() + FAST_PHASE, tally: Arc::default() }
    }

    /// A message takes the same share of the mean for every contender.
    pub async fn handle(self, sequence: u64) {
        let began = Instant::now();
        let is_slow = began >= self.slows_at;
        let is_first = {
            let mut tally = self.tally.lock();
            let is_first = tally.started.insert(sequence);
            tally.slow_runs += u64::from(is_slow);
            tally.duplicates += u64::from(is_slow && !is_first);
            is_first
        };
        let share = match self.load.law {
            Law::Constant => 1.0,
            Law::Exponential => Exp1.sample(&mut Pcg64::seed_from_u64(sequence)),
        };
        sleep(if is_slow { self.load.slow } else { self.load.fast }.mul_f64(share)).await;
        let mut tally = self.tally.lock();
        tally.fast_busy += Instant::now().min(self.slows_at).saturating_duration_since(began);
        *if is_slow { &mut tally.slow_useful } else { &mut tally.fast_useful } +=
            u64::from(is_first);
    }

    /// Waits for the end of the slow phase.
    pub async fn figures(&self) -> Figures {
        sleep_until(self.slows_at + SLOW_PHASE).await;
        let tally = self.tally.lock();
        Figures {
            fast_rate: tally.fast_useful as f64 / FAST_PHASE.as_secs_f64(),
            fast_busy: tally.fast_busy.div_duration_f64(FAST_PHASE) / WORKERS as f64,
            slow_rate: tally.slow_useful as f64 / SLOW_PHASE.as_secs_f64(),
            duplicates: tally.duplicates,
            slow_runs: tally.slow_runs,
        }
    }
}

pub fn goal(finding: String, is_met: bool) -> bool {
    println!("{}: {finding}", if is_met { "met" } else { "MISSED" });
    is_met
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
