//! The queueing models against independently computed values.

mod exponential;
mod reference;
mod scalability;
