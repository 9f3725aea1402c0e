//! A stand-in for a database, which also keeps the books that both consumers are judged by.

use std::io;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use tokio::time::{Instant, sleep};

use crate::day::{Day, Order, SLOWDOWN};

pub const PER_CALL: Duration = Duration::from_millis(20);
pub const PER_ROW: Duration = Duration::from_micros(500);
pub const SLOWDOWN_FACTOR: u32 = 4;

pub struct Database {
    day: Day,
    start: Instant,
    noise: Mutex<Pcg64>,
    books: Mutex<Books>,
}

#[derive(Default)]
pub struct Books {
    /// When each call began.
    pub calls: Vec<Duration>,
    /// Each row that was stored, and when.
    pub rows: Vec<(Order, Duration)>,
}

impl Books {
    /// From publishing to storing, of the rows that were stored after `time`.
    pub fn p90_since(&self, time: Duration) -> Option<Duration> {
        quantile(self.rows.iter().rev().take_while(|(_, stored)| *stored > time), 90)
    }
}

/// Of the rows' times from publishing to storing.
pub fn quantile<'a>(
    rows: impl Iterator<Item = &'a (Order, Duration)>,
    percent: usize,
) -> Option<Duration> {
    let mut times: Vec<_> =
        rows.map(|(order, stored)| stored.saturating_sub(order.published)).collect();
    times.sort_unstable();
    times.get(times.len() * percent / 100).copied()
}

impl Database {
    pub fn new(day: Day, start: Instant) -> Self {
        Self { day, start, noise: Mutex::new(Pcg64::seed_from_u64(1)), books: Mutex::default() }
    }

    pub fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap()
    }

    /// Stores all the orders or none. The error does not say whether an order or the database was
    /// at fault, so each consumer has to cope with both.
    pub async fn insert(&self, orders: &[Order]) -> io::Result<()> {
        let began = self.start.elapsed();
        self.books().calls.push(began);
        let is_down = self.day.outage().contains(&began);
        sleep(if is_down { PER_CALL } else { self.time_for(orders.len(), began) }).await;
        if is_down || !orders.iter().all(|order| order.is_good) {
            return Err(io::Error::other("the insert failed"));
        }
        let now = self.start.elapsed();
        self.books().rows.extend(orders.iter().map(|&order| (order, now)));
        Ok(())
    }

    fn time_for(&self, rows: usize, began: Duration) -> Duration {
        let factor = if SLOWDOWN.contains(&began) { SLOWDOWN_FACTOR } else { 1 };
        let noise = self.noise.lock().unwrap().random_range(0.8..1.2);
        ((PER_CALL + PER_ROW * rows as u32) * factor).mul_f64(noise)
    }
}
