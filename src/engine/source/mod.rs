//! The decisions of a consumer that pulls from a broker.

mod stats;

pub use stats::SourceStats;
