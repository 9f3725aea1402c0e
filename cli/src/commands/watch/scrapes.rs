//! Scrapes on a schedule.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use jiff::Timestamp;

use super::endpoint::Endpoint;
use super::reading::{Reading, readings};
use super::{exposition, stuck};

/// A scrape that failed, or the buffers that it found: at least one.
pub type Scrape = Result<Vec<Reading>>;

pub struct Scrapes {
    endpoint: Endpoint,
    status: Option<Endpoint>,
    wanted: Vec<String>,
    interval: Duration,
    due: Instant,
    last_read: Instant,
    last: HashMap<(String, String), Reading>,
}

impl Scrapes {
    pub fn new(
        endpoint: Endpoint,
        status: Option<Endpoint>,
        wanted: Vec<String>,
        interval: Duration,
    ) -> Self {
        let now = Instant::now();
        Self { endpoint, status, wanted, interval, due: now, last_read: now, last: HashMap::new() }
    }

    /// Waits until the next scrape is due, and makes it. A slow one is not made up for.
    pub fn take(&mut self) -> Scrape {
        self.due = self.due.max(Instant::now());
        thread::sleep(self.due.saturating_duration_since(Instant::now()));
        self.due += self.interval;
        let mut found = self.read().with_context(|| format!("cannot watch {}", self.endpoint))?;
        if let Some(status) = &self.status {
            let added = status.fetch().and_then(|text| stuck::add(&mut found, &text));
            added.with_context(|| format!("cannot watch {status}"))?;
        }
        let now = Instant::now();
        let seconds = (now - std::mem::replace(&mut self.last_read, now)).as_secs_f64();
        for reading in &mut found {
            if let Some(earlier) = self.last.get(&reading.identity()) {
                reading.follow(earlier, seconds);
            }
        }
        self.last = found.iter().map(|reading| (reading.identity(), reading.clone())).collect();
        Ok(found)
    }

    fn read(&self) -> Scrape {
        let text = self.endpoint.fetch()?;
        let all = readings(&exposition::parse(&text)?, &format!("{:.3}", Timestamp::now()));
        if all.is_empty() {
            bail!(
                "it has no pushpace metrics; check the path, and that the service has installed \
                 a `metrics` recorder and built a buffer"
            );
        }
        let is_wanted = |name| self.wanted.is_empty() || self.wanted.contains(name);
        let found: Vec<_> = all.iter().filter(|one| is_wanted(&one.buffer)).cloned().collect();
        if found.is_empty() {
            let names: Vec<_> = all.iter().take(20).map(|one| &one.buffer).collect();
            bail!("it has no buffer named {:?}, but has {names:?}", self.wanted);
        }
        Ok(found)
    }
}
