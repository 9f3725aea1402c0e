//! The models that need matrices or complex numbers.

mod backlog;
mod inversion;
mod markov;
mod narrow;
mod passage;
mod priority;
mod scalability_fit;
mod uniformised;

pub use backlog::{Backlog, BacklogState};
pub use markov::MarkovChain;
pub use priority::{ClassState, Priorities};
