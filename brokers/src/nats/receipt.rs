//! What the consumer keeps of a delivery.

use std::sync::Arc;

use async_nats::{HeaderMap, Subject};
use bytes::Bytes;

/// Names one delivery to the server. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Receipt(pub(super) Arc<Delivered>);

#[derive(Debug)]
pub(super) struct Delivered {
    pub(super) reply: Subject,
    /// These three are for the copy of a dead letter. Only the headers are not shared with the
    /// handler's message.
    pub(super) subject: Subject,
    pub(super) headers: Option<HeaderMap>,
    pub(super) payload: Bytes,
    pub(super) sequence: u64,
    pub(super) stored_at_nanos: i128,
    /// The number of the source that fetched it.
    pub(super) source: u64,
}
