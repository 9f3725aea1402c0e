//! The engine in virtual time.

mod job;
mod law;
mod workload;

pub use job::{Contention, Job};
pub use law::Law;
pub use workload::{Jobs, Phase, Workload};
