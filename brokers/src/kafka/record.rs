//! What a handler is given, and what the consumer keeps meanwhile.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use pushpace::pull::Ticket;
use rdkafka::Message;
use rdkafka::message::{Headers, OwnedHeaders, OwnedMessage};

/// A message of a topic. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Record(pub(super) Arc<OwnedMessage>);

impl Record {
    /// Its value. `None` for a tombstone.
    pub fn payload(&self) -> Option<&[u8]> {
        self.0.payload()
    }

    /// Its key.
    pub fn key(&self) -> Option<&[u8]> {
        self.0.key()
    }

    /// Its headers.
    pub fn headers(&self) -> Option<&OwnedHeaders> {
        self.0.headers()
    }

    /// Its topic.
    pub fn topic(&self) -> &str {
        self.0.topic()
    }

    /// Its partition.
    pub fn partition(&self) -> i32 {
        self.0.partition()
    }

    /// Its offset within the partition.
    pub fn offset(&self) -> i64 {
        self.0.offset()
    }

    /// When it was created or appended, as the topic is set.
    pub fn timestamp(&self) -> Option<SystemTime> {
        let millis = self.0.timestamp().to_millis()?.try_into().ok()?;
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(millis))
    }
}

/// Names one message, within one assignment of its partition.
#[derive(Clone, Debug)]
pub struct Receipt {
    pub(super) message: Arc<OwnedMessage>,
    pub(super) ticket: Ticket,
}

/// Where a message is, as in `orders/3@1042`.
pub(super) fn position(message: &OwnedMessage) -> String {
    format!("{}/{}@{}", message.topic(), message.partition(), message.offset())
}

/// The last header of this name, if it is text.
pub(super) fn header<'a>(message: &'a OwnedMessage, name: &str) -> Option<&'a str> {
    let header = message.headers()?.iter().filter(|header| header.key == name).last()?;
    str::from_utf8(header.value?).ok()
}
