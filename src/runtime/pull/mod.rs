//! Consumers of message brokers: fetch only what can be handled in time, and settle every message.

mod error;
mod fetch;
mod source;

pub use crate::engine::source::{Retry, Settlement, SourceStats, Terms, Verdict};
pub use error::SourceError;
pub use fetch::{Delivery, Fetch};
pub use source::Source;
