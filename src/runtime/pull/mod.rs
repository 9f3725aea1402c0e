//! Consumers of message brokers: fetch only what can be handled in time, and settle every message.
//!
//! A broker's client usually fetches a fixed number of messages ahead. When the handler slows down,
//! those messages wait in your process until the broker gives up on them and delivers them again.
//! A [`Consumer`] controls the fetching instead, and leaves at the broker what it cannot start
//! soon. Delivery is at least once, so a handler must be safe to run twice for one message.
//!
//! To make a consumer, pass a [`Source`] to [`Builder::pull`](crate::Builder::pull). The crate
//! `pushpace-brokers` has sources for real brokers, and [`MemorySource`] is one for tests.
//! [`Decoded`] wraps any source to give the handler your own type.
//!
//! | Term | Meaning |
//! |---|---|
//! | Lease | The time after which the broker delivers a message again, unless it has been settled. The consumer extends the leases of the messages that it holds, if the broker allows |
//! | Settle | To give the broker a [`Verdict`] on a message: acknowledge it, retry it, dead-letter it or hand it back |
//! | Dead-letter | To give a message up, and have it kept aside for someone to look at |
//! | Replay | To consume the dead letters, once what made them fail is mended. See [`Replay`] |
//! | Hand back | To return a message unhandled, so that another consumer can take it |
//! | Window | How many messages the consumer wants requested, waiting or running. It follows the broker's round trip and the handler's speed |
//! | Receipt | What identifies one delivery to the broker |

mod consumer;
mod decoded;
mod driver;
mod error;
mod fetch;
mod memory;
mod notice;
mod replay;
mod source;
mod watermark;

pub use crate::puller::{DeadLetters, Settlement, SourceStats, Terms, Verdict};
pub use crate::{Consumer, Retry};
pub use decoded::Decoded;
pub use error::SourceError;
pub use fetch::{Delivery, Fetch};
pub use memory::MemorySource;
pub use notice::Notice;
pub use replay::{DeadLetter, DeadLetterCounts, DeadLetterPlace, Replay, Replayed};
pub use source::Source;
pub use watermark::{Ticket, TrackError, Watermark};
