//! The buffer's state, as the meter, the forecaster and the policy are shown it.

use super::Engine;
use crate::forecast::{GateState, Situation, SourceCondition};
use crate::measure::{Level, Tick};
use crate::time::nanos;

impl<T, W> Engine<T, W> {
    #[inline]
    pub(super) fn level(&self) -> Level {
        let assigned = self.assigned();
        Level {
            running: self.dispatcher.running() + assigned,
            waiting: self.not_running() - assigned,
            upstream: self.senders.len(),
            workers: self.dispatcher.servers(),
        }
    }

    #[inline(always)]
    pub(super) fn situation(&self) -> Situation {
        let (controls, level) = (self.policy.controls(), self.level());
        let is_gated = !self.dispatcher.gate().is_idle();
        Situation {
            now: self.now,
            level,
            totals: self.counts.totals(),
            room: (self.settings.capacity).min(controls.limit.saturating_sub(level.workers)),
            max_wait: self.max_wait(),
            oldest_wait: (self.queue.oldest_admitted())
                .filter(|_| level.waiting > 0)
                .map(|admitted| self.now - admitted),
            target: self.settings.target,
            gate: if is_gated { self.dispatcher.gate().state(self.now) } else { GateState::Open },
            holds_back: is_gated && self.dispatcher.gate().holds_back_any(),
            resting: self.retries.len(),
            rate_limit: is_gated.then(|| self.dispatcher.item_rate()).flatten(),
            batch: self.dispatcher.usual_call_size() as f64,
            batch_outlook: self.dispatcher.sizer().and_then(|sizer| self.batch_outlook(sizer)),
            fifo: self.settings.is_fifo() && !controls.newest_first,
            has_auto_workers: self.policy.scaler().is_some(),
            source: self.source_stats().map(|stats| SourceCondition {
                backlog: stats.backlog,
                lag: stats.lag.map(nanos),
                silent_for: stats.silent_since.map_or(0, |since| self.now.saturating_sub(since)),
            }),
        }
    }

    pub(super) fn measure_tick(&mut self) {
        let (sampled, last_sampled) = self.sampler.close_tick(self.now);
        self.meter.on_tick(&Tick {
            now: self.now,
            level: self.level(),
            totals: self.counts.totals(),
            sampled,
            running_since: &self.dispatcher.start_times(last_sampled),
        });
    }
}
