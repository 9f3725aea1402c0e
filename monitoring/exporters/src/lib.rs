//! Code to copy into a service whose metrics do not go to Prometheus. Each file stands alone.

pub mod bridge;
pub mod histograms;
