//! Measures the workers' time for each successful item, at one number of workers.

use std::ops::RangeInclusive;

use super::curve::Point;
use crate::policy::{Context, Finished};

/// A trial runs until its mean service time is known to this share, within these many items.
const PRECISION: f64 = 0.05;
const ITEMS: RangeInclusive<f64> = 40.0..=2000.0;

#[derive(Debug, Default)]
pub(super) struct Trial {
    workers: usize,
    /// Completions to pass over first, while items that started under another count run out.
    settling: usize,
    /// Those that succeeded.
    items: f64,
    failures: f64,
    concurrency: f64,
    /// The time that workers have spent, on failures too.
    busy: f64,
}

impl Trial {
    /// The result, if this item completes the trial. An urgent one is rough and quick.
    pub(super) fn observe(&mut self, cx: &Context<'_, Finished>, is_urgent: bool) -> Option<Point> {
        let (item, workers) = (&cx.event.completion, cx.workers());
        if workers.abs_diff(self.workers) * 8 > self.workers {
            let settling = workers.max(self.workers) as f64 * cx.view.situation.batch;
            self.restart(workers, settling as usize);
        }
        if self.settling > 0 {
            self.settling = self.settling.saturating_sub(item.weight as usize);
            return None;
        }
        self.busy += item.service_time() as f64;
        if !item.succeeded {
            self.failures += 1.0;
            return None;
        }
        self.items += 1.0;
        self.concurrency += item.concurrency as f64;

        let scv = cx.load().service_scv().unwrap_or(1.0).max(0.01)
            + self.failures / (self.failures + self.items);
        let precise = (scv / PRECISION.powi(2)).clamp(*ITEMS.start(), *ITEMS.end());
        if self.items < cx.servers().workers as f64 + if is_urgent { 2.0 } else { precise } {
            return None;
        }
        let point = Point {
            concurrency: self.concurrency / self.items,
            service: (self.busy / self.items).max(1.0),
            weight: self.items / scv,
        };
        self.restart(workers, 0);
        Some(point)
    }

    fn restart(&mut self, workers: usize, settling: usize) {
        *self = Self { workers, settling, ..Self::default() };
    }
}
