//! Tokio around the core. Nothing here decides anything: it locks, tells the time, keeps the items,
//! and carries out the core's effects once it has let go.
//!
//! An item goes through `sending`, then `serving`, and is seen through `watching`. All three rest on
//! `shared`, which holds the core and the tuner. A `Consumer` joins an input to a pool of workers.

mod answers;
mod batches;
mod builder;
mod consumer;
mod error;
#[cfg(feature = "probes")]
mod probes;
pub mod pull;
mod reply;
mod report;
mod sending;
mod serving;
mod shared;
#[cfg(feature = "tower")]
pub mod tower;
mod watching;

pub use answers::{Asker, Results, Unanswered};
pub use batches::Batches;
pub use builder::{Buffer, Builder};
pub use consumer::{Consumer, Input, Senders, Streamed};
pub use error::{Error, ErrorKind, SendError};
#[cfg(feature = "probes")]
pub use probes::Probes;
pub use report::Report;
pub use sending::{Permit, Sender, Sent, pipe};
pub use serving::{BatchOutput, Guard, HandlerOutput, PerItem, Receiver, Slot, attempt};
pub use shared::Moment;
#[cfg(feature = "sim")]
pub(crate) use shared::{DiscardHook, Tagged, Tagger};
pub use watching::{Controller, Flow, FlowChange, Monitor, Shutdown};
