//! Consumers of message brokers: fetch only what can be handled in time, and settle every message.
//!
//! A buffer behind a client does not stop the client from prefetching, and leases run out on what
//! it has hoarded. A [`Consumer`] controls the fetching instead. It sizes a window from the round
//! trip and the service time, extends the leases of running messages, hands back those that cannot
//! start in time, and tells the broker how each one ended. Delivery is at least once.
//!
//! Implement [`Source`] for your broker, or take an adapter from `pushpace-brokers`, and pass it to
//! [`Builder::pull`](crate::Builder::pull).

mod consumer;
mod decoded;
mod driver;
mod error;
mod fetch;
mod memory;
mod pulled;
mod source;
mod watermark;

pub use crate::engine::{Retry, SourceStats};
pub use crate::puller::{Settlement, Terms, Verdict};
pub use consumer::Consumer;
pub use decoded::Decoded;
pub use error::SourceError;
pub use fetch::{Delivery, Fetch};
pub use memory::MemorySource;
pub use pulled::Pulled;
pub use source::Source;
pub use watermark::{Ticket, TrackError, Watermark};
