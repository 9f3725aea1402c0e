//! How a consumer did, by what its broker and its database saw. Neither is asked for its own view.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use pushpace::pull::MemorySource;

use crate::database::{Books, quantile};
use crate::day::{Day, Order};

/// An order counts as late if it is stored more than this long after it was published.
pub const LATE: Duration = Duration::from_secs(1);

pub struct Outcome {
    /// Good orders that were dead-lettered.
    pub lost: usize,
    /// Good orders that were neither stored nor dead-lettered.
    pub unfinished: usize,
    pub stored_twice: usize,
    pub repeated_deliveries: usize,
    pub calls: usize,
    pub calls_in_outage: usize,
    rows: Vec<(Order, Duration)>,
    outage_end: Duration,
}

impl Outcome {
    pub fn new(day: Day, queue: &MemorySource<Order>, books: &Books) -> Self {
        let (orders, outage) = (day.orders(), day.outage());
        let stored: HashSet<u32> = books.rows.iter().map(|(order, _)| order.number).collect();
        let good = orders.iter().filter(|order| order.is_good).count();
        let is_lost = |order: &&Order| order.is_good && !stored.contains(&order.number);
        let lost = queue.dead_letters().iter().filter(is_lost).count();
        Self {
            lost,
            unfinished: good - stored.len() - lost,
            stored_twice: books.rows.len() - stored.len(),
            repeated_deliveries: (queue.deliveries() as usize).saturating_sub(orders.len()),
            calls: books.calls.len(),
            calls_in_outage: books.calls.iter().filter(|began| outage.contains(began)).count(),
            rows: books.rows.clone(),
            outage_end: outage.end,
        }
    }

    pub fn late(&self) -> usize {
        self.rows.iter().filter(|(order, stored)| *stored > order.published + LATE).count()
    }

    /// Of the time from publishing to storing, for the orders published in this span.
    pub fn quantile(&self, percent: usize, span: &Range<Duration>) -> Option<Duration> {
        quantile(self.rows.iter().filter(|(order, _)| span.contains(&order.published)), percent)
    }

    /// From the end of the outage until the last order from before that moment was stored.
    pub fn recovery(&self) -> Option<Duration> {
        let earlier = self.rows.iter().filter(|(order, _)| order.published < self.outage_end);
        earlier.map(|(_, stored)| *stored).max()?.checked_sub(self.outage_end)
    }
}
