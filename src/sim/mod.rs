//! The engine in virtual time.
//!
//! A [`Simulation`] takes the same [`Builder`](crate::Builder) as a real buffer and runs the same
//! engine, so what it shows of a policy, yours included, is evidence about the real thing.
//!
//! Only [ticks](crate::policy::Policy::on_tick) differ. They thin out in a long lull, and in a long
//! run whose events are seconds or more apart, so that simulated years cost little.

mod batch_cost;
mod broker;
mod handler;
mod job;
mod law;
mod producer;
mod pull;
mod run;
mod simulation;
mod station;
mod ticks;
mod times;
mod workload;

pub use batch_cost::BatchCost;
pub use broker::Broker;
pub use handler::{Call, Reply};
pub use job::{Contention, Job};
pub use law::Law;
pub use run::{Passage, Run};
pub use simulation::{Simulation, Source};
pub use times::Times;
pub use workload::{Phase, Workload};
