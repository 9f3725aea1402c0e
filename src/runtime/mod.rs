//! Tokio around the engine. Nothing here decides anything: it locks, tells the time, and carries
//! out the engine's effects once it has let go.

mod attempt;
mod blocking;
mod builder;
mod consume;
mod controller;
mod error;
mod flow;
mod guard;
mod handler;
#[cfg(not(pushpace_loom))]
mod lock;
mod moment;
mod monitor;
mod pause;
mod permit;
pub mod pipe;
mod pool;
pub mod pull;
mod receiver;
mod report;
mod sender;
mod sending;
mod shared;
mod sink;
mod sync;
mod tagger;
mod timer;
#[cfg(feature = "tower")]
pub mod tower;
mod worker;

pub use builder::{Buffer, Builder};
pub use controller::{Controller, Shutdown};
pub use error::{Error, ErrorKind, SendError};
pub use flow::{Flow, FlowChange};
pub use guard::{Guard, Slot};
pub use handler::{Failure, HandlerOutput};
pub use moment::Moment;
pub use monitor::Monitor;
pub use permit::Permit;
pub use receiver::Receiver;
pub use report::Report;
pub use sender::Sender;
pub use sending::Sent;
pub use sink::SenderSink;
#[cfg(feature = "sim")]
pub(crate) use {shared::DiscardHook, tagger::Tagger};
