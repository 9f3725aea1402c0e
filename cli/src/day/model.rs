//! A consumer's day: what is published, and how the store answers.
//!
//! The library's tests use this file, `plain.rs` and `simulated.rs` too, so they import nothing
//! else from the command.

use std::ops::Range;
use std::time::Duration;

use pushpace::HandlerError;
use pushpace::sim::{BatchCost, Job};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

#[derive(Clone, Debug)]
pub struct Day {
    pub length: Duration,
    /// Messages a second, at random times.
    pub rate: f64,
    pub keys: Option<u64>,
    /// The share of the messages that go to the first key, on top of its even share.
    pub hot_share: f64,
    pub bad_share: f64,
    pub round_trip: Duration,
    /// A call for n rows takes `fixed + each · n · (1 + n / doubles_at)`, give or take a fifth.
    pub fixed: Duration,
    pub each: Duration,
    pub doubles_at: f64,
    /// Whether an error says if a row or the store was at fault.
    pub has_labels: bool,
    pub troubles: Vec<(Range<Duration>, Trouble)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    /// This many messages come each second.
    Burst(f64),
    /// Calls take this many times as long.
    Slowdown(f64),
    /// Every call fails after its fixed part.
    Outage,
}

#[derive(Clone, Copy, Debug)]
pub struct Message {
    /// Since the start of the day, like every time here.
    pub published: Duration,
    pub key: u64,
    pub is_bad: bool,
}

/// How a call ends. One that fails stores nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Stored,
    BadRow,
    Down,
}

#[derive(Clone, Copy, Debug)]
#[allow(dead_code, reason = "the library's tests print every field")]
pub struct Call {
    pub began: Duration,
    pub rows: usize,
    pub took: Duration,
    pub answer: Answer,
}

impl Day {
    pub fn trouble_at(&self, time: Duration) -> Option<Trouble> {
        self.troubles.iter().find(|(span, _)| span.contains(&time)).map(|(_, trouble)| *trouble)
    }

    /// In seconds, with no trouble.
    pub fn mean_call(&self, rows: usize) -> f64 {
        let rows = rows as f64;
        self.fixed.as_secs_f64() + self.each.as_secs_f64() * rows * (1.0 + rows / self.doubles_at)
    }

    /// In the order of publishing.
    pub fn messages(&self, seed: u64) -> Vec<Message> {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let edges = self.troubles.iter().flat_map(|(span, _)| [span.start, span.end]);
        let mut edges: Vec<_> = edges.filter(|edge| *edge < self.length).collect();
        edges.extend([Duration::ZERO, self.length]);
        edges.sort();
        let mut messages = Vec::new();
        for span in edges.windows(2) {
            let rate = match self.trouble_at(span[0]) {
                Some(Trouble::Burst(rate)) => rate,
                _ => self.rate,
            };
            let mut now = span[0].as_secs_f64();
            loop {
                now -= (1.0 - rng.random::<f64>()).ln() / rate;
                if now >= span[1].as_secs_f64() {
                    break;
                }
                let any_key = rng.random_range(0..self.keys.unwrap_or(1));
                let key = if rng.random_bool(self.hot_share) { 0 } else { any_key };
                let is_bad = rng.random_bool(self.bad_share);
                messages.push(Message { published: whole_millis(now), key, is_bad });
            }
        }
        messages
    }

    pub fn job(&self, message: &Message) -> Job {
        let job = Job::new(message.published, self.each).with_key(message.key);
        job.with_batch_cost(BatchCost::new(self.fixed))
    }

    /// What the handler returns.
    pub fn result(&self, answer: Answer) -> Result<(), HandlerError> {
        match answer {
            Answer::Stored => Ok(()),
            _ if !self.has_labels => Err("the insert failed".into()),
            Answer::BadRow => Err(HandlerError::permanent("a row was refused")),
            Answer::Down => Err(HandlerError::unavailable("the store is down")),
        }
    }
}

/// tokio's timers are no finer, and a consumer that runs on them should meet the same day.
fn whole_millis(seconds: f64) -> Duration {
    Duration::from_millis((seconds * 1e3).ceil() as u64)
}

/// A store of its own for one consumer, which keeps the books that the consumer is judged by.
#[derive(Debug)]
pub struct Store {
    day: Day,
    noise: Pcg64Mcg,
    pub messages: Vec<Message>,
    /// When each message was first stored.
    pub stored: Vec<Option<Duration>>,
    pub calls: Vec<Call>,
}

impl Store {
    pub fn new(day: &Day, seed: u64) -> Self {
        let (noise, messages) = (Pcg64Mcg::seed_from_u64(!seed), day.messages(seed));
        Self {
            day: day.clone(),
            noise,
            stored: vec![None; messages.len()],
            messages,
            calls: Vec::new(),
        }
    }

    /// How long a call takes that begins `now` with the messages at these places, and how it ends.
    pub fn call(&mut self, now: Duration, rows: &[usize]) -> (Duration, Answer) {
        let has_bad_row = rows.iter().any(|&row| self.messages[row].is_bad);
        let answer = if has_bad_row { Answer::BadRow } else { Answer::Stored };
        let (mean, answer) = match self.day.trouble_at(now) {
            Some(Trouble::Outage) => (self.day.mean_call(0), Answer::Down),
            Some(Trouble::Slowdown(factor)) => (factor * self.day.mean_call(rows.len()), answer),
            _ => (self.day.mean_call(rows.len()), answer),
        };
        let took = whole_millis(mean * self.noise.random_range(0.8..1.2));
        if answer == Answer::Stored {
            rows.iter().for_each(|&row| self.stored[row] = self.stored[row].or(Some(now + took)));
        }
        self.calls.push(Call { began: now, rows: rows.len(), took, answer });
        (took, answer)
    }

    /// Each good message's time from publishing to storing, which is `Duration::MAX` if it was lost.
    pub fn times(&self) -> impl Iterator<Item = Duration> {
        let good = self.messages.iter().zip(&self.stored).filter(|(message, _)| !message.is_bad);
        good.map(|(message, stored)| stored.map_or(Duration::MAX, |at| at - message.published))
    }

    /// The longest of those times among the messages that were published in this span.
    pub fn slowest(&self, span: Range<Duration>) -> Option<Duration> {
        let place = |time| self.messages.partition_point(|message| message.published < time);
        let time = |row: usize| Some(self.stored[row]? - self.messages[row].published);
        (place(span.start)..place(span.end)).filter_map(time).max()
    }

    pub fn p99(&self) -> Duration {
        quantile(self.times(), 0.99)
    }
}

/// Zero if there are no times.
pub fn quantile(times: impl Iterator<Item = Duration>, share: f64) -> Duration {
    let mut times: Vec<_> = times.collect();
    let Some(last) = times.len().checked_sub(1) else { return Duration::ZERO };
    *times.select_nth_unstable((last as f64 * share).ceil() as usize).1
}
