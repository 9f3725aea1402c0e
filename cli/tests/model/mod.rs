//! `pushpace model`, run as its users run it.

mod mistakes;
mod others;
mod outputs;
mod queues;
mod support;
