//! Rates, variability and distributions, measured in constant memory.
//!
//! [`Load`] holds the estimates that policies steer by, and [`Latencies`] what items went through.

mod arrivals;
mod change;
mod display;
mod events;
mod histogram;
mod latencies;
mod little;
mod load;
mod meter;
mod rates;
mod ring;
mod service;
mod shape;

pub(crate) use display::{Figure, Span};
pub(crate) use events::{Completion, Level, Tick, Totals};
pub use histogram::Histogram;
pub use latencies::Latencies;
pub use load::Load;
pub(crate) use meter::Meter;
pub(crate) use shape::Shape;
