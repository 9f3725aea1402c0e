//! What waits outside the buffer, at a broker or in a stream, and how fast more comes.
//!
//! A broker's count is used wherever there is one, since it needs nobody's clock. Between two counts
//! the backlog is carried forward by what is published and what is taken. With no count, the backlog
//! is what has been published during the wait of the latest message.

use super::Situation;
use super::situation::Count;
use crate::time::{MILLISECOND, Nanos, SECOND, seconds};

/// A backlog that is gone within this time, or within a round trip, is only messages in transit.
const IN_TRANSIT: Nanos = 50 * MILLISECOND;
/// The share of the earlier counts that the rate of publishing keeps at each new one, unless the
/// new one is this many deviations away.
const KEEP: f64 = 0.8;
const CHANGE: f64 = 3.0;
/// Waits that grow faster than this show messages that were all made at once, and tell no rate. It
/// stands for ten times the rate that is taken.
pub(super) const STEEPEST_GROWTH: f64 = 0.9;
/// The replicas are counted only by a backlog that lasts this long, in nanoseconds.
const TELLING_WAIT: f64 = 2e9;

#[derive(Debug, Default)]
pub(super) struct Backlog {
    last: Option<Count>,
    /// The wait of the latest message at that count, where it stands in for a broker's.
    last_wait: Nanos,
    /// Fading sums: the messages published, and the seconds that this took.
    published: f64,
    span: f64,
    /// How many others take from the same backlog, and a count that will show this anew.
    other_replicas: f64,
    marker: Option<Count>,
}

impl Backlog {
    /// `latest` is when the latest message came and how long it had waited, if that is known. `gap`
    /// is the nanoseconds between departures at full speed.
    pub(super) fn on_tick(
        &mut self,
        situation: &Situation,
        latest: Option<(Nanos, Nanos)>,
        gap: f64,
    ) {
        match situation.count() {
            Some(count) => self.on_count(count, situation, latest, gap),
            None => self.infer(situation, latest.map_or(0, |(_, wait)| wait)),
        }
    }

    fn on_count(
        &mut self,
        count: Count,
        situation: &Situation,
        latest: Option<(Nanos, Nanos)>,
        gap: f64,
    ) {
        // All that was there at the marker has been taken, and we know how much of it by us.
        let published = latest.map(|(came, wait)| came.saturating_sub(wait));
        if let Some(marker) = self.marker.take_if(|it| published.is_none_or(|at| at > it.at))
            && published.is_some()
        {
            let ours = (situation.taken() - marker.taken).max(1);
            self.other_replicas = ((marker.waiting / ours as f64).round() - 1.0).max(0.0);
        }
        if self.last.is_some_and(|last| count.at <= last.at) {
            return;
        }
        if let Some(last) = self.last.replace(count) {
            let growth = (count.waiting - last.waiting) / self.replicas();
            self.add((count.taken - last.taken) as f64 + growth, seconds(count.at - last.at));
        }
        let is_shared = situation.source.is_some_and(|source| source.is_shared);
        if is_shared && count.waiting * gap >= TELLING_WAIT {
            self.marker.get_or_insert(count);
        }
    }

    fn infer(&mut self, situation: &Situation, wait: Nanos) {
        let (at, taken) = (situation.now, situation.taken());
        if let Some(last) = self.last {
            if at < last.at + SECOND || (taken == last.taken && is_held_up(situation)) {
                return;
            }
            let span = seconds(at - last.at);
            let growth = (seconds(wait) - seconds(self.last_wait)).min(STEEPEST_GROWTH * span);
            self.add((taken - last.taken) as f64, span - growth);
        }
        let waiting = seconds(wait) * self.inflow().unwrap_or(0.0) * self.replicas();
        (self.last, self.last_wait) = (Some(Count { at, waiting, taken }), wait);
    }

    fn add(&mut self, published: f64, span: f64) {
        let (published, expected) = (published.max(0.0), self.inflow().unwrap_or(0.0) * span);
        let has_changed = (published - expected).abs() > CHANGE * (expected + 1.0).sqrt();
        let keep = if has_changed { 0.0 } else { KEEP };
        (self.published, self.span) = (self.published * keep + published, self.span * keep + span);
    }

    fn replicas(&self) -> f64 {
        1.0 + self.other_replicas
    }

    /// This replica's share of the messages that are published each second.
    pub(super) fn inflow(&self) -> Option<f64> {
        (self.span > 0.0).then(|| self.published / self.span)
    }

    /// This replica's share of the messages that wait outside now.
    pub(super) fn waiting(&self, situation: &Situation, gap: f64) -> f64 {
        let Some(count) = situation.count().or(self.last) else { return 0.0 };
        let in_transit = situation.round_trip().max(IN_TRANSIT) as f64 / gap;
        let counted = count.waiting / self.replicas();
        // Otherwise the chance of a few arrivals more or less would pass for a backlog.
        if counted <= in_transit && !is_held_up(situation) {
            return 0.0;
        }
        let since = seconds(situation.now.saturating_sub(count.at));
        let taken = situation.taken().saturating_sub(count.taken) as f64;
        let waiting = counted + self.inflow().unwrap_or(0.0) * since - taken;
        if waiting > in_transit { waiting } else { 0.0 }
    }
}

/// Whether the buffer may be taking less than is published.
fn is_held_up(situation: &Situation) -> bool {
    let level = situation.level;
    situation.is_halted() || level.upstream > 0 || level.waiting > level.workers
}
