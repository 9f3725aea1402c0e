//! Whether the textbook model's assumptions hold.

use std::fmt::{self, Display};

use crate::measure::Figure;
use crate::model::KsTest;

/// Checks whether the load fits the textbook queueing model, M/M/c/K. That model assumes that items
/// arrive at random, and that service times are exponentially distributed.
#[derive(Clone, Debug)]
pub struct Fit {
    pub(super) arrivals: Option<KsTest>,
    pub(super) service: Option<KsTest>,
    pub(super) littles_law_ratio: Option<f64>,
}

impl Fit {
    /// Whether the last 128 gaps between offers are exponential. Even if they are, one test in
    /// twenty says not. `None` for the first few, and while only a sample of items is timed.
    pub fn arrivals(&self) -> Option<KsTest> {
        self.arrivals
    }

    /// Whether the last 128 service times are exponential. `None` for the first few.
    pub fn service(&self) -> Option<KsTest> {
        self.service
    }

    /// The mean number of items inside, over throughput × mean system time, for the last few
    /// seconds or few hundred items. Little's law makes it 1 in any steady state. It is above 1
    /// while a queue grows, items hang or waiting items are discarded.
    ///
    /// `None` before an item has finished, and while only a sample of items is timed.
    pub fn littles_law_ratio(&self) -> Option<f64> {
        self.littles_law_ratio
    }
}

impl Display for Fit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, test) in [("arrivals", self.arrivals), ("service", self.service)] {
            if let Some(test) = test {
                write!(f, "{name} {test}, ")?;
            }
        }
        write!(f, "L/λW {}", Figure(self.littles_law_ratio))
    }
}
