//! The forecasts for a message published at each recent moment, kept until such messages come.

use std::collections::VecDeque;

use super::Prediction;
use crate::time::{Nanos, SECOND};

/// About this many forecasts are kept for the length of a wait, and never more than the second.
const FOR_EACH_WAIT: u64 = 64;
const MOST: usize = 512;
/// Messages come about in the order of their publishing, to within this.
const DISORDER: Nanos = SECOND;

#[derive(Debug, Default)]
pub(super) struct History {
    /// Each holds from its time until the next.
    made: VecDeque<(Nanos, Option<Prediction>)>,
    /// When the latest message to come was published.
    reached: Nanos,
}

impl History {
    /// `outside` is how long a message published now will take to come.
    pub(super) fn push(&mut self, now: Nanos, prediction: Option<Prediction>, outside: Nanos) {
        let is_due = self.made.back().is_none_or(|(at, last)| match (last, prediction) {
            (Some(_), Some(_)) => now - at >= outside / FOR_EACH_WAIT,
            (last, new) => last.is_some() != new.is_some(),
        });
        if is_due {
            self.made.push_back((now, prediction));
        }
        let needed_from = if outside == 0 { now.saturating_sub(DISORDER) } else { self.reached };
        while self.made.len() > MOST
            || self.made.get(1).is_some_and(|(next, _)| next + DISORDER < needed_from)
        {
            self.made.pop_front();
        }
    }

    #[inline]
    pub(super) fn at(&mut self, published: Nanos) -> Option<Prediction> {
        self.reached = published;
        let place = match self.made.back()? {
            (latest, _) if *latest <= published => self.made.len(),
            _ => self.made.partition_point(|(at, _)| *at <= published),
        };
        self.made[place.checked_sub(1)?].1
    }

    pub(super) fn rest(&mut self) {
        self.made.drain(..self.made.len().saturating_sub(1));
        self.made.shrink_to_fit();
    }
}
