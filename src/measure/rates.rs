//! Rates from exact counts, over a window that is as long as the data allow.
//!
//! A window covers at least two seconds. At low rates it reaches further back for more events,
//! but only while the rate it gives stays plausible for every shorter window. So it is steady at
//! one item a minute, and does not reach across a change of pace.

use std::iter;

use super::ring::Ring;
use crate::time::{MILLISECOND, Nanos, SECOND, seconds};

const STRETCH: Nanos = 250 * MILLISECOND;
const SHORTEST_WINDOW: Nanos = 2 * SECOND;
/// This many events give a Poisson rate to within 10%, so a window need not grow further.
const ENOUGH_EVENTS: f64 = 100.0;
/// A rate is zero after this much silence, if that is also `SILENT_GAPS` times the usual gap.
const SILENCE: Nanos = 30 * SECOND;
const SILENT_GAPS: f64 = 8.0;
const LONGEST_SILENCE: Nanos = 3_600 * SECOND;

/// What happened in a stretch of time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Stretch {
    pub(super) span: Nanos,
    pub(super) offered: f32,
    pub(super) admitted: f32,
    pub(super) finished: f32,
    /// Worker-seconds in service, and worker-seconds in all.
    pub(super) busy: f32,
    pub(super) available: f32,
    /// The upstream waits of the timed admissions, in seconds, and how many there were.
    pub(super) lag: f32,
    pub(super) lagged: f32,
}

impl Stretch {
    fn is_quiet(&self) -> bool {
        self.offered + self.admitted + self.finished == 0.0
    }

    fn absorb(&mut self, later: &Self) {
        self.span = self.span.saturating_add(later.span);
        self.offered += later.offered;
        self.admitted += later.admitted;
        self.finished += later.finished;
        self.busy += later.busy;
        self.available += later.available;
        self.lag += later.lag;
        self.lagged += later.lagged;
    }
}

/// The recent past in stretches of about 250 ms; a silence of any length takes one stretch.
#[derive(Debug, Default)]
pub(crate) struct Timeline {
    open: Stretch,
    closed: Ring<Stretch, 64>,
}

impl Timeline {
    pub(super) fn append(&mut self, stretch: &Stretch) {
        let silence_goes_on = self.open.is_quiet() && stretch.is_quiet();
        if self.open.span >= STRETCH && !silence_goes_on {
            self.closed.push(std::mem::take(&mut self.open));
        }
        self.open.absorb(stretch);
    }

    fn newest_first(&self) -> impl Iterator<Item = Stretch> + '_ {
        iter::once(self.open).chain(self.closed.newest_first())
    }

    /// Events a second.
    pub(super) fn rate(&self, events_in: impl Fn(&Stretch) -> f32) -> f64 {
        let (mut events, mut span, mut silence) = (0.0, 0, 0);
        let (mut lowest, mut highest) = (0.0_f64, f64::INFINITY);
        let (mut rate, mut counted, mut window) = (0.0, 0.0, 0);
        let mut stretches = self.newest_first().peekable();
        while let Some(stretch) = stretches.next() {
            events += f64::from(events_in(&stretch));
            span = stretch.span.saturating_add(span);
            if events == 0.0 {
                silence = span;
            }
            if span < SHORTEST_WINDOW && stretches.peek().is_some() {
                continue;
            }
            let time = seconds(span.max(MILLISECOND));
            let per_second = events / time;
            if !(lowest..=highest).contains(&per_second) {
                break;
            }
            (rate, counted, window) = (per_second, events, span);
            if span >= SHORTEST_WINDOW {
                if events >= ENOUGH_EVENTS {
                    break;
                }
                // The root of a Poisson count has a deviation of a half: these are four out.
                lowest = lowest.max((events.sqrt() - 2.0).max(0.0).powi(2) / time);
                highest = highest.min(((events + 1.0).sqrt() + 2.0).powi(2) / time);
            }
        }
        let gaps_missed = seconds(silence) * counted / seconds((window - silence).max(1));
        let ended = silence >= SILENCE && gaps_missed >= SILENT_GAPS;
        if ended || silence >= LONGEST_SILENCE { 0.0 } else { rate }
    }

    /// The share of the workers' time spent in service over the last `window`, or two seconds.
    pub(super) fn utilisation(&self, window: Nanos) -> f64 {
        let mut left = window.max(SHORTEST_WINDOW);
        let (mut busy, mut available) = (0.0, 0.0);
        for stretch in self.newest_first() {
            let share = (left as f64 / stretch.span.max(1) as f64).min(1.0);
            busy += f64::from(stretch.busy) * share;
            available += f64::from(stretch.available) * share;
            left = left.saturating_sub(stretch.span);
            if left == 0 {
                break;
            }
        }
        if available > 0.0 { (busy / available).min(1.0) } else { 0.0 }
    }

    /// The mean upstream wait, in seconds, of the latest admissions, unless a silence has followed.
    pub(crate) fn lag(&self) -> f64 {
        let mut recent = self.newest_first().take_while(|stretch| stretch.span < SILENCE);
        recent
            .find(|stretch| stretch.lagged > 0.0)
            .map_or(0.0, |stretch| (stretch.lag / stretch.lagged).into())
    }

    /// By how many seconds the upstream wait grows each second: the least-squares slope over the
    /// latest stretches with admissions, or zero if it is lost in their scatter.
    pub(crate) fn lag_growth(&self) -> f64 {
        let mut age = 0.0;
        let (mut n, mut x, mut y, mut xx, mut xy, mut yy) = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0);
        for stretch in self.newest_first().take(32) {
            let time = -(age + seconds(stretch.span) / 2.0);
            age += seconds(stretch.span);
            if stretch.lagged > 0.0 {
                let lag = f64::from(stretch.lag / stretch.lagged);
                (n, x, y) = (n + 1.0, x + time, y + lag);
                (xx, xy, yy) = (xx + time * time, xy + time * lag, yy + lag * lag);
            }
        }
        if n < 4.0 {
            return 0.0;
        }
        let (xx, xy, yy) = (xx - x * x / n, xy - x * y / n, yy - y * y / n);
        let explained = xx > 0.0 && xy * xy > 0.8 * xx * yy;
        if explained { xy / xx } else { 0.0 }
    }
}
