//! The queueing models against independently computed values.

mod accuracy;
mod backlog;
mod edges;
mod exponential;
mod formulas;
mod general;
mod ks;
mod markov;
mod network;
mod priority;
mod reference;
mod sanity;
mod scalability;
