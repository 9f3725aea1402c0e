//! What the consumer keeps of a delivery.

use std::sync::Arc;

use async_nats::{HeaderMap, Subject};
use bytes::{Bytes, BytesMut};

/// A message that is held for long keeps one block alive, so they are small.
const BLOCK_BYTES: usize = 8 << 10;

/// Names one delivery to the server. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Receipt(pub(super) Arc<Delivered>);

#[derive(Debug)]
pub(super) struct Delivered {
    pub(super) reply: Subject,
    /// These four are for a retry, and for the copy of a dead letter. The payload is shared with the
    /// handler's message.
    pub(super) subject: Subject,
    pub(super) headers: Option<HeaderMap>,
    pub(super) payload: Bytes,
    pub(super) length: usize,
    pub(super) sequence: u64,
    pub(super) stored_at_nanos: i128,
    /// The number of the source that fetched it.
    pub(super) source: u64,
}

impl Delivered {
    pub(super) fn message(&self) -> async_nats::Message {
        async_nats::Message {
            subject: self.subject.clone(),
            reply: Some(self.reply.clone()),
            payload: self.payload.clone(),
            headers: self.headers.clone(),
            status: None,
            description: None,
            length: self.length,
        }
    }
}

/// Memory that the subjects of many receipts share. Cloning the client's own subject would allocate.
#[derive(Default)]
pub(super) struct Subjects(BytesMut);

impl Subjects {
    pub(super) fn keep(&mut self, subject: &str) -> Subject {
        if self.0.capacity() < subject.len() {
            self.0 = BytesMut::with_capacity(BLOCK_BYTES.max(subject.len()));
        }
        self.0.extend_from_slice(subject.as_bytes());
        Subject::from_utf8(self.0.split()).unwrap_or_else(|_| subject.into())
    }
}
