//! How many messages to have requested, waiting or running.
//!
//! Busy workers finish `workers ÷ service` messages a second, so by Little's law that rate times
//! the round trip must always be on its way. A margin on top absorbs chance. The margin is what
//! waits in the buffer, so it is what the lease, the target and a maximum wait cut. With batches,
//! the engine states the window, unless a rate sets the pace.

use super::timing::{RoundTrip, ServiceTime};
use crate::engine::Limits;
use crate::time::{self, Nanos};

/// More would allow a smaller window, but each costs a request and wakes the runtime.
const FETCHES_PER_ROUND_TRIP: usize = 2;

/// A worker may idle for this share of its time, rather than have a message wait for it.
const NEGLIGIBLE_IDLENESS: f64 = 0.002;

/// Under a rate limit, messages are held for the starts of this many seconds. It is a guess: long
/// beside a round trip, and short beside a lease.
const RATE_LOOKAHEAD: f64 = 1.0;

/// A rate limit leaves workers idle, and a message for each of those would only wait.
pub(super) fn within_rate(mut limits: Limits, running: usize) -> Limits {
    if let Some(rate) = limits.rate {
        let allowed = limits.target.map(|target| target.latency().as_secs_f64() / 4.0);
        let soon = rate * allowed.unwrap_or(RATE_LOOKAHEAD).min(RATE_LOOKAHEAD);
        limits.workers = limits.workers.min((running + 1).saturating_add(soon.ceil() as usize));
    }
    limits
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Window {
    pub(super) size: usize,
    /// How many of those may be in the buffer at once without waiting too long.
    pub(super) inside: usize,
    /// The least credit worth a fetch of its own while others are open.
    pub(super) batch: usize,
}

impl Window {
    /// One message for each worker and none to spare.
    pub(super) fn bare(limits: &Limits) -> Self {
        let size = limits.workers.min(limits.limit).max(1);
        Self { size, inside: size, batch: 1 }
    }

    /// `fetched_per_start` is above one while some messages are sent straight back.
    pub(super) fn measured(
        limits: &Limits,
        service: &ServiceTime,
        round_trip: &RoundTrip,
        patience: Nanos,
        max_fetches: usize,
        fetched_per_start: f64,
    ) -> Self {
        if let Some(size) = limits.batch_window {
            let is_worth_waiting = service
                .mean()
                .is_some_and(|mean| mean < time::seconds(patience.min(limits.max_wait)));
            let size = if is_worth_waiting { size } else { size.min(limits.workers) }.max(1);
            let batch = (size / max_fetches.max(1)).max(1);
            return Self { size, inside: size, batch };
        }
        let (Some(mean), Some(travel)) = (service.mean(), round_trip.mean()) else {
            return Self::bare(limits);
        };
        let rate = (limits.workers as f64 / mean).min(limits.rate.unwrap_or(f64::INFINITY));
        let on_the_way = rate * fetched_per_start * travel;
        let overlap = max_fetches.min(FETCHES_PER_ROUND_TRIP);

        let wanted = if round_trip.high() < NEGLIGIBLE_IDLENESS * mean {
            on_the_way.floor()
        } else {
            let cover = rate * fetched_per_start * round_trip.high();
            (cover * (1.25 + 1.0 / overlap as f64) + 2.0 * cover.sqrt()).ceil()
        };

        // If the workers finish in step, a spare message waits for a whole service time.
        let patience = time::seconds(patience.min(limits.max_wait));
        let mut wait = if mean < patience { patience / 2.0 } else { 0.0 };
        if let Some(target) = limits.target {
            let tail = service.quantile(target.quantile()).unwrap_or(mean);
            wait = wait.min((target.latency().as_secs_f64() - tail).max(0.0) / 2.0);
        }

        let spare = (wanted.min(on_the_way + rate * wait) as usize).min(limits.capacity);
        let allowed = limits.limit.saturating_add(on_the_way as usize);
        let size = limits.workers.saturating_add(spare).min(allowed).max(1);
        let inside = limits.workers.saturating_add((rate * wait) as usize).min(limits.limit);
        let batch = (size.saturating_sub(limits.workers) / (overlap + 1)).max(1);
        Self { size, inside: inside.clamp(1, size), batch }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::time::{MILLISECOND, NEVER};

    const LIMITS: Limits = Limits {
        workers: 8,
        capacity: 1024,
        limit: usize::MAX,
        target: None,
        max_wait: NEVER,
        gate: crate::forecast::GateState::Open,
        holds_back: false,
        to_probe_with: 0,
        parked: 0,
        rate: None,
        key_depth: 1,
        batch_window: None,
        sheds_by_wait: false,
        weight_capacity: None,
    };

    fn size(limits: Limits, service_ms: u64, round_trip_ms: u64, patience: Nanos) -> usize {
        window(limits, service_ms, round_trip_ms, patience).size
    }

    fn window(limits: Limits, service_ms: u64, round_trip_ms: u64, patience: Nanos) -> Window {
        let (mut service, mut round_trip) = (ServiceTime::default(), RoundTrip::default());
        let took = service_ms * MILLISECOND;
        service.start(0);
        service.finish(took, took, true, limits.workers);
        round_trip.record_stated(round_trip_ms * MILLISECOND);
        Window::measured(&limits, &service, &round_trip, patience, 64, 1.0)
    }

    #[test]
    fn it_covers_the_round_trip_with_a_margin() {
        // 40 are on their way: 8 + ⌈40 · 1.75 + 2√40⌉.
        assert_eq!(window(LIMITS, 4, 20, NEVER), Window { size: 91, inside: 91, batch: 83 / 3 });
        assert_eq!(size(LIMITS, 800, 20, NEVER), 10);
        assert_eq!(size(LIMITS, 800, 1, NEVER), 8);
    }

    #[test]
    fn the_lease_and_the_target_cut_the_margin() {
        assert_eq!(size(LIMITS, 800, 20, 700 * MILLISECOND), 8);
        assert_eq!(size(LIMITS, 4, 20, 10_500_000), 8 + 40 + 10);
        let impatient = window(Limits { max_wait: 10_500_000, ..LIMITS }, 4, 20, NEVER);
        assert_eq!((impatient.size, impatient.inside), (8 + 40 + 10, 8 + 10));
        let target = Some(Duration::from_micros(10_500).into());
        assert_eq!(size(Limits { target, ..LIMITS }, 4, 20, NEVER), 54);
    }

    #[test]
    fn capacity_bounds_it_even_for_an_instant_handler() {
        assert_eq!(size(LIMITS, 0, 20, NEVER), 8 + 1024);
        let (capacity, workers) = (usize::MAX, usize::MAX);
        let limits = Limits { capacity, workers, ..LIMITS };
        assert_eq!(size(limits, 0, 20, NEVER), usize::MAX);
    }

    #[test]
    fn messages_on_their_way_are_outside_the_policys_limit() {
        let limited = window(Limits { limit: 10, ..LIMITS }, 3, 20, NEVER);
        assert_eq!((limited.size, limited.inside), (10 + 53, 10));
    }
}
