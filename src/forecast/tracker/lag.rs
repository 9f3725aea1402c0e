//! Whether items are ever older when they arrive.

use crate::forecast::Situation;
use crate::forecast::diagnosis::Cause;
use crate::measure::Meter;
use crate::time::{Nanos, SECOND, from_seconds, nanos, seconds};

/// Lag that grows by this many seconds a second shows a source that is being outrun.
pub(in crate::forecast) const GROWING_LAG: f64 = 0.05;
/// With no target to go by, less lag than this is not worth a word.
const NOTABLE_LAG: Nanos = SECOND;
/// Lag is judged by its least value in each period, which one old item cannot raise.
const PERIOD: Nanos = SECOND;
/// It must grow from period to period this many times, so that one hiccup is no trend.
const RISES: u32 = 2;
/// Lag that has stopped growing but does not fall is taken as the new normal after this long.
const LINGERING: Nanos = 60 * SECOND;

#[derive(Debug, Default)]
pub(super) struct Lag {
    opened: Nanos,
    least: Option<Nanos>,
    least_before: Option<Nanos>,
    rises: u32,
    /// When it last grew, and to what, while it has not fallen since.
    peak: Option<(Nanos, Nanos)>,
}

impl Lag {
    pub(super) fn assess(&mut self, meter: &Meter, situation: &Situation) -> Option<Cause> {
        let (now, at_broker) = (situation.now, situation.source.and_then(|source| source.lag));
        let lag = at_broker.unwrap_or_else(|| from_seconds(meter.timeline.lag()));
        let least = self.least.map_or(lag, |least| least.min(lag));
        self.least = Some(least);
        if now - self.opened >= PERIOD {
            let growth = self.least_before.map_or(0, |before| least.saturating_sub(before));
            let has_risen = seconds(growth) > GROWING_LAG * seconds(now - self.opened);
            self.rises = if has_risen { self.rises.saturating_add(1) } else { 0 };
            let notable = situation.target.map_or(NOTABLE_LAG, |target| nanos(target.latency()));
            self.peak = match self.rises >= RISES && least > notable {
                true => Some((now, least)),
                false => {
                    self.peak.filter(|&(at, peak)| now - at < LINGERING && least > peak / 4 * 3)
                }
            };
            (self.opened, self.least_before) = (now, self.least.take());
        }
        // Whatever the stamps say, nothing lags behind a broker that is empty.
        let is_empty = situation.source.is_some_and(|source| source.backlog == Some(0));
        self.peak = self.peak.filter(|_| !meter.is_at_rest() && !is_empty);
        self.peak.map(|(_, lag)| Cause::GrowingLag { lag })
    }
}
