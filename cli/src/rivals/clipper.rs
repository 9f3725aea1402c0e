//! Clipper's batch sizes: additive increase, multiplicative decrease.

use std::time::Duration;

use pushpace::ConfigError;
use pushpace::policy::{Configuring, Context, Finished, Pace, Policy, Ticked};

/// The share of the size that is kept after a miss.
const KEPT: f64 = 0.9;

/// Adds a constant to the size until a batch takes too long, and then cuts it by a tenth.
///
/// Items are let in as under `Pace`, so that only the sizes differ.
#[derive(Clone, Debug)]
pub struct Clipper {
    step: f64,
    longest: Duration,
    cap: f64,
    size: f64,
    /// When the last batch ended and how long it took, which all its items report alike.
    last_batch: Option<(Duration, Duration)>,
    pace: Pace,
}

impl Clipper {
    pub fn new(step: usize, longest: Duration, cap: usize) -> Self {
        Self {
            step: step as f64,
            longest,
            cap: cap as f64,
            size: 1.0,
            last_batch: None,
            pace: Pace::new(),
        }
    }
}

impl Policy for Clipper {
    fn name(&self) -> &str {
        "clipper"
    }

    fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        cx.set_batch_size(Some(self.size as usize));
        self.pace.on_configure(cx)
    }

    fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        let batch = Some((cx.now(), cx.service_time()));
        if std::mem::replace(&mut self.last_batch, batch) != batch {
            let is_miss = cx.service_time() > self.longest;
            let size = if is_miss { self.size * KEPT } else { self.size + self.step };
            self.size = size.clamp(1.0, self.cap);
            cx.set_batch_size(Some(self.size as usize));
        }
        self.pace.on_finish(cx);
    }

    fn on_tick(&mut self, cx: &mut Context<'_, Ticked>) {
        self.pace.on_tick(cx);
    }
}
