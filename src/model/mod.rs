//! Queueing mathematics: pure functions, no clock.

mod distribution;
mod error;
mod geometric;
mod mmck;
mod poisson;
mod queue;
mod root;
mod service;
mod stages;
mod steady_state;

pub use distribution::TimeDistribution;
pub use error::ModelError;
pub use mmck::knee_capacity;
pub use queue::Queue;
pub use service::ServiceTime;
pub use stages::system_time_at_depth;
pub use steady_state::{Method, SteadyState};
