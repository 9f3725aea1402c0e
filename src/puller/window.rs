//! How many messages to have requested, waiting or running.
//!
//! Busy workers finish `workers ÷ service` messages a second, so by Little's law that rate times
//! the round trip must always be on its way. A margin on top absorbs chance. The margin is what
//! waits in the buffer, so it is what the lease and a maximum wait cut. The target does not,
//! since a message is no less late for waiting at the broker. With batches, the core states the window, unless a rate sets the pace.

use super::round_trip::RoundTrip;
use crate::engine::Intake;
use crate::time::{self, Nanos};

/// More would allow a smaller window, but each costs a request and wakes the runtime.
const FETCHES_PER_ROUND_TRIP: usize = 2;

/// A worker may idle for this share of its time, rather than have a message wait for it.
const NEGLIGIBLE_IDLENESS: f64 = 0.002;

/// Under a rate limit, messages are held for the starts of this many seconds. It is a guess: long
/// beside a round trip, and short beside a lease.
const RATE_LOOKAHEAD: f64 = 0.25;

/// A rate limit leaves workers idle, and a message for each of those would only wait.
pub(super) fn within_rate(mut intake: Intake) -> Intake {
    if let Some(rate) = intake.rate {
        let soon = (rate * RATE_LOOKAHEAD).ceil() as usize;
        intake.workers = intake.workers.min((intake.running + 1).saturating_add(soon));
    }
    intake
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Window {
    pub(super) size: usize,
    /// The least credit worth a fetch of its own while others are open.
    pub(super) batch: usize,
}

impl Window {
    /// One message for each worker and none to spare.
    pub(super) fn bare(intake: &Intake) -> Self {
        Self { size: intake.workers.min(intake.limit).max(1), batch: 1 }
    }

    /// `fetched_per_start` is above one while some messages are parked as they come.
    pub(super) fn measured(
        intake: &Intake,
        round_trip: &RoundTrip,
        patience: Nanos,
        max_fetches: usize,
        fetched_per_start: f64,
    ) -> Self {
        let service = intake.service.map(|(mean, _)| mean.max(1.0) * time::seconds(1));
        let patience = time::seconds(patience.min(intake.max_wait));
        if let Some(size) = intake.batch_window {
            let is_worth_waiting = service.is_some_and(|mean| mean < patience);
            let most =
                intake.workers.saturating_add(if is_worth_waiting { intake.capacity } else { 0 });
            // Where calls are short beside the round trip, a spare batch for each worker is too few.
            let on_the_way =
                service.map_or(0.0, |mean| intake.workers as f64 * round_trip.high() / mean);
            let size = size.saturating_add(on_the_way as usize).min(most).max(1);
            return Self { size, batch: (size / max_fetches.max(1)).max(1) };
        }
        let (Some(mean), Some(travel)) = (service, round_trip.mean()) else {
            return Self::bare(intake);
        };
        let rate = (intake.workers as f64 / mean).min(intake.rate.unwrap_or(f64::INFINITY));
        let on_the_way = rate * fetched_per_start * travel;
        let overlap = max_fetches.min(FETCHES_PER_ROUND_TRIP);
        let wanted = if round_trip.high() < NEGLIGIBLE_IDLENESS * mean {
            on_the_way.floor()
        } else {
            let cover = rate * fetched_per_start * round_trip.high();
            (cover * (1.25 + 1.0 / overlap as f64) + 2.0 * cover.sqrt()).ceil()
        };
        // If the workers finish in step, a spare message waits for a whole service time.
        let wait = if mean < patience { patience / 2.0 } else { 0.0 };
        let spare = (wanted.min(on_the_way + rate * wait) as usize).min(intake.capacity);
        let allowed = intake.limit.saturating_add(on_the_way as usize);
        let size = intake.workers.saturating_add(spare).min(allowed).max(1);
        Self { size, batch: (size.saturating_sub(intake.workers) / (overlap + 1)).max(1) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::Phase;
    use crate::time::{MILLISECOND, NEVER};

    const INTAKE: Intake = Intake {
        phase: Phase::Open,
        workers: 8,
        capacity: 1024,
        limit: usize::MAX,
        max_wait: NEVER,
        gate: crate::forecast::GateState::Open,
        holds_back: false,
        running: 0,
        unparked: 0,
        out_of_reach: 0,
        parked: 0,
        parked_capacity: 0,
        rate: None,
        weight_capacity: None,
        batch_window: None,
        service: None,
        finished: 0,
    };

    fn window(intake: Intake, service_ms: u64, round_trip_ms: u64, patience: Nanos) -> Window {
        let (service, mut round_trip) = (service_ms * MILLISECOND, RoundTrip::default());
        round_trip.record_stated(round_trip_ms * MILLISECOND);
        let intake = Intake { service: Some((service as f64, service)), ..intake };
        Window::measured(&intake, &round_trip, patience, 64, 1.0)
    }

    #[test]
    fn it_covers_the_round_trip_with_a_margin() {
        // 40 are on their way: 8 + ⌈40 · 1.75 + 2√40⌉.
        assert_eq!(window(INTAKE, 4, 20, NEVER), Window { size: 91, batch: 83 / 3 });
        assert_eq!(window(INTAKE, 800, 20, NEVER).size, 10);
        assert_eq!(window(INTAKE, 800, 1, NEVER).size, 8);
    }

    #[test]
    fn the_lease_and_a_maximum_wait_cut_the_margin() {
        assert_eq!(window(INTAKE, 800, 20, 700 * MILLISECOND).size, 8);
        assert_eq!(window(INTAKE, 4, 20, 10_500_000).size, 8 + 40 + 10);
        assert_eq!(
            window(Intake { max_wait: 10_500_000, ..INTAKE }, 4, 20, NEVER).size,
            8 + 40 + 10
        );
    }

    #[test]
    fn capacity_bounds_it_even_for_an_instant_handler() {
        assert_eq!(window(INTAKE, 0, 20, NEVER).size, 8 + 1024);
        let (capacity, workers) = (usize::MAX, usize::MAX);
        assert_eq!(window(Intake { capacity, workers, ..INTAKE }, 0, 20, NEVER).size, usize::MAX);
    }

    #[test]
    fn messages_on_their_way_are_outside_the_policys_limit() {
        assert_eq!(window(Intake { limit: 10, ..INTAKE }, 3, 20, NEVER).size, 10 + 53);
    }
}
