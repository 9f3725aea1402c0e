//! Consumers of message brokers: fetch only what can be handled in time, and settle every message.

mod error;
mod fetch;
mod settlement;
mod source;

pub use error::SourceError;
pub use fetch::{Delivery, Fetch};
pub use settlement::{Settlement, Verdict};
pub use source::{Source, Terms};
