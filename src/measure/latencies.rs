//! The five clocks of an item, over the buffer's life and lately.

use std::fmt::{self, Display};

use super::histogram::Packed;
use super::{Completion, Histogram};
use crate::time::{Nanos, SECOND};

/// How long the items that left service, with any outcome, spent in each [stage](crate#terms).
#[derive(Clone, Debug, Default)]
pub struct Latencies {
    upstream_wait: Histogram,
    queue_wait: Histogram,
    service: Histogram,
    system: Histogram,
    end_to_end: Histogram,
    /// The items that succeeded late, and those that did so on time.
    verdicts: [u64; 2],
}

impl Latencies {
    /// From an item's origin to its admission.
    pub fn upstream_wait(&self) -> &Histogram {
        &self.upstream_wait
    }

    /// From admission to the start of service.
    pub fn queue_wait(&self) -> &Histogram {
        &self.queue_wait
    }

    /// From the start of service to its end.
    pub fn service_time(&self) -> &Histogram {
        &self.service
    }

    /// From admission to the end of service.
    pub fn system_time(&self) -> &Histogram {
        &self.system
    }

    /// From an item's origin to the end of service, by the item's own stamp.
    pub fn end_to_end_time(&self) -> &Histogram {
        &self.end_to_end
    }

    /// The share of the items that succeeded which did so within the target. `None` if there are no
    /// such items, or no target.
    ///
    /// Where the target is the [time from publishing](crate::Snapshot::is_timed_from_origin), the
    /// [error of the publishers' clock](crate::Snapshot::clock_skew) is left out of that time.
    pub fn on_time_ratio(&self) -> Option<f64> {
        let [late, on_time] = self.verdicts;
        (late + on_time > 0).then(|| on_time as f64 / (late + on_time) as f64)
    }

    fn stages(&self) -> [(&'static str, &Histogram); 5] {
        [
            ("upstream", &self.upstream_wait),
            ("queue", &self.queue_wait),
            ("service", &self.service),
            ("system", &self.system),
            ("end to end", &self.end_to_end),
        ]
    }

    fn stages_mut(&mut self) -> [&mut Histogram; 5] {
        [
            &mut self.upstream_wait,
            &mut self.queue_wait,
            &mut self.service,
            &mut self.system,
            &mut self.end_to_end,
        ]
    }

    fn merge(&mut self, other: &Self) {
        for (ours, (_, theirs)) in self.stages_mut().into_iter().zip(other.stages()) {
            ours.merge(theirs);
        }
        self.verdicts = [0, 1].map(|index| self.verdicts[index] + other.verdicts[index]);
    }

    fn merged(&self, other: &Self) -> Self {
        let mut both = self.clone();
        both.merge(other);
        both
    }
}

/// One line for each stage.
impl Display for Latencies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for (name, histogram) in self.stages() {
            write!(f, "{separator}{name:<11}{histogram}")?;
            separator = "\n";
        }
        Ok(())
    }
}

/// A window closes after a second, but stays open for up to 25 s until it holds this many items.
const WINDOW_ITEMS: u64 = 100;
const LONGEST_WINDOW: Nanos = 25 * SECOND;

/// Items are recorded once, in the open window, which joins the lifetime's when it closes.
#[derive(Debug, Default)]
pub(crate) struct Windows {
    open: Latencies,
    opened: Nanos,
    last_closed: Latencies,
    /// The closed windows since the last rest, and those before it.
    all_closed: Latencies,
    rested: [Packed; 5],
}

impl Windows {
    #[inline]
    pub(super) fn record(&mut self, item: &Completion) {
        let (open, weight, system) = (&mut self.open, item.weight, item.system_time());
        open.upstream_wait.record(item.upstream_wait, weight);
        open.queue_wait.record(item.queue_wait(), weight);
        open.service.record(item.service_time(), weight);
        open.system.record(system, weight);
        let end_to_end = system.saturating_add(item.upstream_wait);
        open.end_to_end.record(end_to_end, weight);
    }

    #[inline]
    pub(super) fn record_verdict(&mut self, is_on_time: bool, weight: u32) {
        self.open.verdicts[usize::from(is_on_time)] += u64::from(weight);
    }

    pub(super) fn on_tick(&mut self, now: Nanos) {
        let age = now.saturating_sub(self.opened);
        let filled = age >= SECOND && self.open.system.count() >= WINDOW_ITEMS;
        if !filled && age < LONGEST_WINDOW {
            return;
        }
        self.all_closed.merge(&self.open);
        std::mem::swap(&mut self.open, &mut self.last_closed);
        self.open.stages_mut().into_iter().for_each(Histogram::clear);
        (self.open.verdicts, self.opened) = ([0; 2], now);
        if self.is_empty() && self.all_closed.system.count() > 0 {
            // An idle buffer gives its memory back.
            self.rested = self.lifetime().stages_mut().map(std::mem::take).map(Packed::new);
            (self.open, self.last_closed) = Default::default();
            self.all_closed =
                Latencies { verdicts: self.all_closed.verdicts, ..Latencies::default() };
        }
    }

    /// Opens a window at the end of a rest, during which there were no ticks.
    pub(super) fn resume(&mut self, now: Nanos) {
        self.opened = now;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.system.count() == 0 && self.last_closed.system.count() == 0
    }

    /// The last second or two, and up to 50 s when items are rare.
    pub(crate) fn recent(&self) -> Latencies {
        self.last_closed.merged(&self.open)
    }

    pub(crate) fn lifetime(&self) -> Latencies {
        let mut lifetime = self.all_closed.merged(&self.open);
        for (stage, rested) in lifetime.stages_mut().into_iter().zip(&self.rested) {
            stage.merge(&rested.unpack());
        }
        lifetime
    }
}
