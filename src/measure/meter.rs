//! Turns the engine's events into a [`Load`] and [`Latencies`](super::Latencies).

use super::arrivals::Arrivals;
use super::latencies::Windows;
use super::little::LittlesLaw;
use super::rates::{Stretch, Timeline};
use super::service::{ServiceEstimator, running_mean};
use super::{Completion, Load, Tick, Totals};
use crate::time::{Nanos, SECOND, seconds};

/// Utilisation is averaged over this many service times, within a limit.
const UTILISATION_SERVICES: f64 = 10.0;
const LONGEST_UTILISATION_WINDOW: Nanos = 30 * SECOND;
/// In items. It spans several of the automatic workers' trials.
const BUSY_GAP_MEMORY: f64 = 256.0;

/// Sums since the last tick. Times are in nanoseconds.
#[derive(Debug, Default)]
struct Interval {
    busy: f64,
    /// The integral of the items inside, and the weighted system time of those that finished.
    occupancy: f64,
    system_time: f64,
    lag: f64,
    lagged: u64,
}

/// All of a buffer's measurements. Others may read its parts, but only it can feed them.
#[derive(Debug)]
pub(crate) struct Meter {
    load: Load,
    pub(crate) arrivals: Arrivals,
    pub(crate) service: ServiceEstimator,
    pub(crate) timeline: Timeline,
    pub(crate) windows: Windows,
    pub(crate) little: LittlesLaw,
    interval: Interval,
    /// The mean of service time over concurrency, for recent items that had waited.
    busy_gap: f64,
    busy_items: f64,
    /// When the latest batch started and finished.
    last_call: (Nanos, Nanos),
    last_tick: Nanos,
    totals: Totals,
    at_rest: bool,
}

impl Meter {
    pub(crate) fn new(expected_service: Option<Nanos>) -> Self {
        let (service, estimate) = ServiceEstimator::new(expected_service);
        Self {
            load: Load {
                offered: 0.0,
                admitted: 0.0,
                finished: 0.0,
                utilisation: 0.0,
                arrival_scv: None,
                service: estimate,
            },
            arrivals: Arrivals::default(),
            service,
            timeline: Timeline::default(),
            windows: Windows::default(),
            little: LittlesLaw::default(),
            interval: Interval::default(),
            busy_gap: 0.0,
            busy_items: 0.0,
            last_call: (0, 0),
            last_tick: 0,
            totals: Totals::default(),
            at_rest: true,
        }
    }

    /// Takes the integrals of the items running and inside since the previous call, in nanoseconds.
    pub(crate) fn elapse(&mut self, busy: f64, occupancy: f64) {
        self.interval.busy += busy;
        self.interval.occupancy += occupancy;
    }

    #[inline]
    pub(crate) fn on_offer(&mut self, now: Nanos, weight: u32) {
        if self.at_rest {
            self.resume(now);
        }
        // The gaps within a random sample look Poisson whatever the arrivals are.
        if weight == 1 {
            self.arrivals.record(now);
        } else {
            self.arrivals.interrupt();
        }
    }

    /// Books the rest that ends now as a silence, so that the next tick does not spread the new
    /// items over it.
    #[cold]
    fn resume(&mut self, now: Nanos) {
        self.at_rest = false;
        if self.totals.offered > 0 {
            let span = now.saturating_sub(self.last_tick);
            self.timeline.append(&Stretch { span, ..Stretch::default() });
        }
        self.last_tick = now;
        self.arrivals.interrupt();
        self.windows.resume(now);
    }

    #[inline]
    pub(crate) fn on_admit(&mut self, upstream_wait: Nanos, weight: u32) {
        self.interval.lag += upstream_wait as f64 * f64::from(weight);
        self.interval.lagged += u64::from(weight);
    }

    #[inline]
    pub(crate) fn on_finish(&mut self, item: &Completion, is_batched: bool) {
        self.interval.system_time += item.system_time() as f64 * f64::from(item.weight);
        if item.queue_wait() > 0 {
            self.busy_items = (self.busy_items + 1.0).min(BUSY_GAP_MEMORY);
            let gap = item.service_time() as f64 / item.concurrency as f64;
            self.busy_gap += (gap - self.busy_gap) / self.busy_items;
        }
        self.windows.record(item);
        // The items of a batch are one measurement. As many, they would seem a change of pace.
        let call = (item.started, item.finished);
        if !is_batched || std::mem::replace(&mut self.last_call, call) != call {
            self.service.record(item, &mut self.load.service);
        }
    }

    #[inline]
    pub(crate) fn on_success(&mut self, is_on_time: bool, weight: u32) {
        self.windows.record_verdict(is_on_time, weight);
    }

    pub(crate) fn on_tick(&mut self, tick: &Tick<'_>) {
        let stretch = self.close_interval(tick);
        if tick.totals.offered > 0 {
            self.timeline.append(&stretch);
        }
        self.windows.on_tick(tick.now);
        if tick.sampled {
            self.arrivals = Arrivals::default();
        }

        let load = &mut self.load;
        load.offered = self.timeline.rate(|stretch| stretch.offered);
        load.admitted = self.timeline.rate(|stretch| stretch.admitted);
        load.finished = self.timeline.rate(|stretch| stretch.finished);
        load.arrival_scv = self.arrivals.scv();
        let window = (load.service.finished_mean * UTILISATION_SERVICES) as Nanos;
        let window = window.min(LONGEST_UTILISATION_WINDOW);
        load.utilisation = self.timeline.utilisation(window);
        load.service.running_mean = running_mean(&load.service, tick.now, tick.running_since);

        let activity = load.offered_rate() + load.admitted_rate() + load.throughput();
        self.at_rest = activity + load.utilisation == 0.0 && self.windows.is_empty();
    }

    fn close_interval(&mut self, tick: &Tick<'_>) -> Stretch {
        let interval = std::mem::take(&mut self.interval);
        let before = std::mem::replace(&mut self.totals, tick.totals);
        let span = tick.now.saturating_sub(self.last_tick);
        self.last_tick = self.last_tick.max(tick.now);
        let finished = tick.totals.finished.saturating_sub(before.finished);
        if tick.sampled {
            self.little = LittlesLaw::default();
        } else {
            let inside = tick.level.running + tick.level.waiting;
            self.little.age(span, finished as f64, inside);
            self.little.add(interval.occupancy, interval.system_time);
        }
        let available = span as f64 * tick.level.workers as f64;
        Stretch {
            span,
            offered: tick.totals.offered.saturating_sub(before.offered) as f32,
            admitted: tick.totals.admitted.saturating_sub(before.admitted) as f32,
            finished: finished as f32,
            busy: (interval.busy * seconds(1)) as f32,
            available: (available * seconds(1)) as f32,
            lag: (interval.lag * seconds(1)) as f32,
            lagged: interval.lagged as f32,
        }
    }

    #[inline]
    pub(crate) fn load(&self) -> &Load {
        &self.load
    }

    /// The nanoseconds between completions while items waited, whatever the number of workers.
    #[inline]
    pub(crate) fn busy_gap(&self) -> Option<f64> {
        (self.busy_items > 0.0).then_some(self.busy_gap)
    }

    /// Whether further ticks would change nothing while the buffer stays empty.
    pub(crate) fn is_at_rest(&self) -> bool {
        self.at_rest
    }
}
