//! What the live view remembers: the latest scrape, each buffer's past, and the user's choices.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::reading::{PERCENTILES, Reading};
use super::scrapes::Scrape;
use crate::output::printable;

/// The plots reach back at least and at most this many intervals.
const SHORTEST_SPAN: f64 = 30.0;
const LONGEST_SPAN: f64 = 120.0;

/// A buffer at one scrape.
pub struct Point {
    /// Seconds since the view opened.
    pub at: f64,
    /// No line joins it to the point before: the service was down, or has restarted.
    pub after_gap: bool,
    pub reading: Reading,
}

pub struct Board {
    pub address: String,
    pub readings: Vec<Reading>,
    pub selected: usize,
    /// An index into [`PERCENTILES`].
    pub percentile: usize,
    /// Why the latest scrape failed.
    pub fault: Option<String>,
    /// The times of the latest scrape, the latest good one, and the latest restart.
    pub now: f64,
    pub last_read: f64,
    pub last_restart: Option<f64>,
    interval: f64,
    pasts: HashMap<(String, String), VecDeque<Point>>,
}

impl Board {
    pub fn new(address: String, interval: Duration) -> Self {
        Self {
            address: printable(&address),
            readings: Vec::new(),
            selected: 0,
            percentile: PERCENTILES.len() - 1,
            fault: None,
            now: 0.0,
            last_read: 0.0,
            last_restart: None,
            interval: interval.as_secs_f64(),
            pasts: HashMap::new(),
        }
    }

    pub fn update(&mut self, at: f64, scrape: Scrape) {
        let previous = std::mem::replace(&mut self.now, at);
        let readings = match scrape {
            Ok(readings) => readings,
            Err(error) => return self.fault = Some(printable(&error.root_cause().to_string())),
        };
        for reading in &readings {
            let past = self.pasts.entry(reading.identity()).or_default();
            let was_missing = past.back().is_none_or(|last| last.at < previous);
            let after_gap = was_missing || reading.restarted;
            past.push_back(Point { at, after_gap, reading: reading.clone() });
            if reading.restarted {
                self.last_restart = Some(at);
            }
        }
        let oldest = at - LONGEST_SPAN * self.interval;
        self.pasts.retain(|_, past| {
            past.retain(|point| point.at >= oldest);
            !past.is_empty()
        });
        let chosen = self.chosen().map(Reading::identity);
        let moved = readings.iter().position(|reading| Some(reading.identity()) == chosen);
        self.selected = moved.unwrap_or(0);
        (self.readings, self.fault, self.last_read) = (readings, None, at);
    }

    pub fn chosen(&self) -> Option<&Reading> {
        self.readings.get(self.selected)
    }

    /// The chosen buffer's points, oldest first.
    pub fn past(&self) -> impl Iterator<Item = &Point> {
        self.chosen().and_then(|chosen| self.pasts.get(&chosen.identity())).into_iter().flatten()
    }

    /// How many seconds the plots reach back. It doubles as the past outgrows it.
    pub fn span(&self) -> f64 {
        let known = self.past().next().map_or(0.0, |oldest| self.now - oldest.at);
        let spans = [SHORTEST_SPAN, 2.0 * SHORTEST_SPAN].map(|span| span * self.interval);
        spans.into_iter().find(|span| *span >= known).unwrap_or(LONGEST_SPAN * self.interval)
    }

    pub fn select_by(&mut self, step: isize) {
        let buffers = self.readings.len().max(1) as isize;
        self.selected = (self.selected as isize + step).rem_euclid(buffers) as usize;
    }

    pub fn next_percentile(&mut self) {
        self.percentile = (self.percentile + 1) % PERCENTILES.len();
    }
}
