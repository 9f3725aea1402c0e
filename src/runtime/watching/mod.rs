//! Looking at a buffer and steering it, without keeping it open.

mod actions;
mod controller;
mod flow;
mod monitor;

pub use controller::{Controller, Shutdown};
pub use flow::{Flow, FlowChange};
pub use monitor::Monitor;
