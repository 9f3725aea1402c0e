//! Queueing mathematics: pure functions, no clock.

mod distribution;
mod error;
mod finite_source;
mod general;
mod geometric;
mod ks;
mod law;
mod mmck;
mod poisson;
mod queue;
mod root;
mod scalability;
#[cfg(feature = "analysis")]
mod scalability_fit;
mod service;
#[cfg(feature = "sim")]
mod simulation;
mod stages;
mod steady_state;
mod table;

pub use distribution::TimeDistribution;
pub use error::ModelError;
pub use ks::KsTest;
pub use mmck::knee_capacity;
pub use queue::{Queue, ServiceOrder};
pub use scalability::Scalability;
pub use service::ServiceTime;
pub use stages::system_time_at_depth;
pub use steady_state::{Method, SteadyState};
