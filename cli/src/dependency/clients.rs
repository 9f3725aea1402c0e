//! Rivals that stand between a handler and its dependency, and make calls wait.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::Answer;

pub trait Rule {
    /// When the next call may be made.
    fn opens_at(&self) -> Duration;

    fn on_call(&mut self, _now: Duration) {}

    fn on_answer(&mut self, now: Duration, answer: Answer);
}

/// Tells a rule of each answer only once it has arrived.
pub struct Client {
    rule: Box<dyn Rule>,
    /// By time, and then in order of calling.
    coming: BTreeMap<(Duration, u64), Answer>,
    calls: u64,
}

impl Client {
    pub fn new(rule: Box<dyn Rule>) -> Self {
        Self { rule, coming: BTreeMap::new(), calls: 0 }
    }

    /// How long to wait before asking again, or `None` if the call is made now.
    pub fn wait(&mut self, now: Duration) -> Option<Duration> {
        while let Some(first) = self.coming.first_entry().filter(|first| first.key().0 <= now) {
            let ((arrived, _), answer) = first.remove_entry();
            self.rule.on_answer(arrived, answer);
        }
        if self.rule.opens_at() <= now {
            self.rule.on_call(now);
            return None;
        }
        // An answer may change the rule's mind.
        let next_answer = self.coming.first_key_value().map_or(Duration::MAX, |(key, _)| key.0);
        Some(self.rule.opens_at().min(next_answer) - now)
    }

    pub fn expect(&mut self, arrives: Duration, answer: Answer) {
        self.calls += 1;
        self.coming.insert((arrives, self.calls), answer);
    }
}

/// Stops the consumer for a time once a share of the last minute's calls has failed.
pub struct KillSwitch {
    fewest_calls: usize,
    share: f64,
    stop: Duration,
    /// When each call of the last minute ended, and whether it failed.
    recent: VecDeque<(Duration, bool)>,
    failures: usize,
    restarts: Duration,
}

impl KillSwitch {
    const TRACKED: Duration = Duration::from_secs(60);

    pub fn new(fewest_calls: usize, share: f64, stop: Duration) -> Self {
        let (recent, restarts) = (VecDeque::new(), Duration::ZERO);
        Self { fewest_calls, share, stop, recent, failures: 0, restarts }
    }
}

impl Rule for KillSwitch {
    fn opens_at(&self) -> Duration {
        self.restarts
    }

    fn on_answer(&mut self, now: Duration, answer: Answer) {
        if now < self.restarts {
            return;
        }
        while let Some((_, failed)) = self.recent.pop_front_if(|old| now - old.0 > Self::TRACKED) {
            self.failures -= usize::from(failed);
        }
        self.recent.push_back((now, answer != Answer::Done));
        self.failures += usize::from(answer != Answer::Done);
        let calls = self.recent.len();
        if calls >= self.fewest_calls && self.failures as f64 >= self.share * calls as f64 {
            self.restarts = now.saturating_add(self.stop);
            self.recent.clear();
            self.failures = 0;
        }
    }
}

/// After failures in a row, makes one call in each gap until one succeeds.
pub struct OneAtATime {
    failures: u32,
    gap: Duration,
    in_a_row: u32,
    running: u32,
    last_answer: Duration,
}

impl OneAtATime {
    pub fn new(failures: u32, gap: Duration) -> Self {
        Self { failures, gap, in_a_row: 0, running: 0, last_answer: Duration::ZERO }
    }
}

impl Rule for OneAtATime {
    fn opens_at(&self) -> Duration {
        match self.running {
            _ if self.in_a_row < self.failures => Duration::ZERO,
            0 => self.last_answer.saturating_add(self.gap),
            _ => Duration::MAX,
        }
    }

    fn on_call(&mut self, _: Duration) {
        self.running += 1;
    }

    fn on_answer(&mut self, now: Duration, answer: Answer) {
        self.running -= 1;
        self.last_answer = now;
        self.in_a_row = if answer == Answer::Done { 0 } else { self.in_a_row.saturating_add(1) };
    }
}

/// Cuts its rate at each refusal, and raises it along a cubic in the time since.
pub struct Cubic {
    cut: f64,
    growth: f64,
    /// The calls of the last second, to measure their rate.
    recent: VecDeque<Duration>,
    /// The rate at the last refusal, and its time. Before the first there is no limit.
    peak: Option<(f64, Duration)>,
    pub allowed: f64,
}

impl Cubic {
    /// The SDK's floor, in calls a second.
    const LOWEST_RATE: f64 = 0.5;

    pub fn new(cut: f64, growth: f64) -> Self {
        Self { cut, growth, recent: VecDeque::new(), peak: None, allowed: f64::INFINITY }
    }
}

impl Rule for Cubic {
    fn opens_at(&self) -> Duration {
        let gap = Duration::from_secs_f64(self.allowed.recip());
        self.recent.back().map_or(Duration::ZERO, |last| last.saturating_add(gap))
    }

    fn on_call(&mut self, now: Duration) {
        while self.recent.pop_front_if(|old| now - *old >= Duration::from_secs(1)).is_some() {}
        self.recent.push_back(now);
    }

    fn on_answer(&mut self, now: Duration, answer: Answer) {
        let measured = self.recent.len() as f64;
        let rate = if let Answer::Refused { .. } = answer {
            let peak = measured.min(self.allowed);
            self.peak = Some((peak, now));
            self.cut * peak
        } else if let Some((peak, refused)) = self.peak {
            let back_at_peak = (peak * (1.0 - self.cut) / self.growth).cbrt();
            peak + self.growth * ((now - refused).as_secs_f64() - back_at_peak).powi(3)
        } else {
            return;
        };
        self.allowed = rate.min(2.0 * measured).max(Self::LOWEST_RATE);
    }
}
