//! What the calls of one tenant, or of the whole buffer, have shown.
//!
//! A bad item never recovers. So the failures of items that went on to succeed are those that chance
//! caused, and beside the successes they give the share of good calls that fail.

use super::call::Stamp;
use crate::time::Nanos;

/// In successes. One failure by chance is then forgotten after about 350 of them.
const CHANCE_MEMORY: f64 = 256.0;
/// Below this share, chance is taken to cause no failures at all.
const NEGLIGIBLE: f64 = 0.001;
/// In items. It is short, since it must show a partial outage before any retry can.
const FIRST_TRIES_MEMORY: f64 = 64.0;
/// So many of the latest first tries must have failed, and this share of them, to show anything.
const MANY_FAILURES: (f64, f64) = (8.0, 0.25);

/// A whole call fails as one event, and the items of a bulk reply each fail by themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unit {
    Call,
    Item,
}

/// Counts that only grow, so that two readings give those of the time between.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub(super) successes: u64,
    pub(super) by_chance: u64,
}

/// A count that fades as another one grows.
#[derive(Clone, Copy, Debug, Default)]
struct Fading {
    value: f64,
    as_of: u64,
}

impl Fading {
    fn at(self, clock: u64, memory: f64) -> f64 {
        self.value * (-((clock - self.as_of) as f64) / memory).exp()
    }

    fn add(&mut self, amount: f64, clock: u64, memory: f64) {
        *self = Self { value: self.at(clock, memory) + amount, as_of: clock };
    }

    /// Its share of itself and the clock, when that fades alike.
    fn share(self, clock: u64, memory: f64) -> f64 {
        let (ours, others) =
            (self.at(clock, memory), -memory * (-(clock as f64) / memory).exp_m1());
        if ours > 0.0 { ours / (ours + others) } else { 0.0 }
    }
}

#[derive(Debug, Default)]
pub(super) struct Evidence {
    tallies: [Tally; 2],
    /// The call that started last, of those that have succeeded, and when it ended.
    latest_success: (Stamp, Nanos),
    recent_chance: [Fading; 2],
    first_failures: Fading,
}

impl Evidence {
    #[inline]
    pub(super) fn on_success(&mut self, now: Nanos, call: Stamp, items: usize) {
        self.tallies[Unit::Call as usize].successes += 1;
        self.tallies[Unit::Item as usize].successes += items as u64;
        if call.number > self.latest_success.0.number {
            self.latest_success = (call, now);
        }
    }

    /// So many failures have turned out to be no fault of their items.
    pub(super) fn on_chance(&mut self, unit: Unit, failures: u32) {
        let tally = &mut self.tallies[unit as usize];
        tally.by_chance += u64::from(failures);
        self.recent_chance[unit as usize].add(failures.into(), tally.successes, CHANCE_MEMORY);
    }

    pub(super) fn on_first_failure(&mut self) {
        let clock = self.tally(Unit::Item).successes;
        // Or after a long run of them, many more successes would be needed to forget it.
        let room = FIRST_TRIES_MEMORY * 4.0 - self.first_failures.at(clock, FIRST_TRIES_MEMORY);
        self.first_failures.add(room.min(1.0), clock, FIRST_TRIES_MEMORY);
    }

    pub(super) fn tally(&self, unit: Unit) -> Tally {
        self.tallies[unit as usize]
    }

    /// Whether a call has succeeded that started after this one, which failed at `ended`. One that
    /// started in the same instant counts too, if both took time and so ran side by side.
    pub(super) fn has_success_since(&self, call: Stamp, ended: Nanos) -> bool {
        let (Stamp { number, started }, succeeded) = self.latest_success;
        number >= call.number || (started == call.started && ended.min(succeeded) > started)
    }

    /// The share of good calls that fail at present, or `None` if there is no sign that any do.
    pub(super) fn chance(&self, unit: Unit) -> Option<f64> {
        let clock = self.tally(unit).successes;
        let recovered = self.recent_chance[unit as usize].share(clock, CHANCE_MEMORY);
        let clock = self.tally(Unit::Item).successes;
        let first = self.first_failures.share(clock, FIRST_TRIES_MEMORY);
        let are_many = self.first_failures.at(clock, FIRST_TRIES_MEMORY) >= MANY_FAILURES.0
            && first >= MANY_FAILURES.1;
        let share = if are_many { recovered.max(first) } else { recovered };
        (share >= NEGLIGIBLE).then_some(share)
    }
}
