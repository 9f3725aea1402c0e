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

/// NATS keeps the case of a header's name, and some tracing libraries give it a capital.
pub(super) fn traceparent(headers: &HeaderMap) -> Option<String> {
    let is_it = |name: &str| name.eq_ignore_ascii_case("traceparent");
    let (_, values) = headers.iter().find(|(name, _)| is_it(name.as_ref()))?;
    Some(values.last()?.to_string())
}
