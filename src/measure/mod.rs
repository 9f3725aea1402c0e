//! Rates, variability and distributions, measured in constant memory.

mod events;

pub(crate) use events::{Completion, Level, Tick, Totals};
