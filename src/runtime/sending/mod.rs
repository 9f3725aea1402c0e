//! The ways into a buffer. Each of them is built on `send::Sending`.

mod many;
mod permit;
pub mod pipe;
mod pushback;
mod send;
mod sender;
mod sink;
mod stream;

pub use permit::Permit;
pub use send::Sent;
pub(super) use send::{Refusals, SendFuture};
pub use sender::Sender;
