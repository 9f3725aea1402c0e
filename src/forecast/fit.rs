//! Whether the textbook model's assumptions hold.

use std::fmt::{self, Display};

use crate::measure::Figure;

/// Checks of the load against the assumptions of M/M/c/K.
#[derive(Clone, Copy, Debug)]
pub struct Fit {
    pub(super) littles_law_ratio: Option<f64>,
}

impl Fit {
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
        write!(f, "L/λW {}", Figure(self.littles_law_ratio))
    }
}
