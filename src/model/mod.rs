//! Queueing mathematics: pure functions, no clock.
//!
//! | Question | Start at |
//! |---|---|
//! | How long do items wait in one queue, and how many are lost? | [`Queue`] |
//! | How often are all workers busy? | [`erlang_b`], [`erlang_c`] |
//! | One shared queue, or one for each worker? | [`Queue::separate`] |
//! | What follows from the figures that I have? | [`LittlesLaw`], [`utilisation`] |
//! | Which of several stages is the bottleneck? | [`Network`] |
//! | How does throughput grow with concurrency? | [`Scalability`] |
//! | Are these times exponential? | [`KsTest`] |
//! | What does each class of priority wait? | `Priorities`, with the feature `analysis` |
//! | When does this backlog clear, or this buffer fill? | `Backlog`, with the feature `analysis` |
//! | How does any finite chain behave? | `MarkovChain`, with the feature `analysis` |
//!
//! Rates and times share one unit, of any size. A bad input or a question with no answer gives a
//! [`ModelError`], and never NaN or a panic.

#[cfg(feature = "analysis")]
mod analysis;
mod checked;
mod clockwork;
mod distribution;
mod error;
mod finite_source;
mod formulas;
mod general;
mod geometric;
mod ks;
mod law;
mod mmck;
mod mva;
mod network;
mod poisson;
mod queue;
mod root;
mod scalability;
mod service;
#[cfg(feature = "sim")]
mod simulation;
mod stages;
mod steady_state;
mod table;

#[cfg(feature = "analysis")]
pub use analysis::{Backlog, BacklogState, ClassState, MarkovChain, Priorities};
pub use checked::ServiceOrder;
pub use distribution::TimeDistribution;
pub use error::ModelError;
pub use formulas::{
    LittlesLaw, erlang_b, erlang_c, gunther_mean_in_queue, sakasegawa_mean_in_queue, utilisation,
};
pub use ks::KsTest;
pub use mmck::knee_capacity;
pub use network::{Network, NetworkState, Station, StationState};
pub use queue::Queue;
pub use scalability::Scalability;
pub use service::ServiceTime;
pub use stages::system_time_at_depth;
pub use steady_state::{Method, SteadyState};
