//! The headers of a dead letter's copy.

use std::error::Error as _;

use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::jetstream::{self, ErrorCode};
use async_nats::{HeaderMap, header};
use pushpace::pull::Settlement;

use crate::cause;

const CAUSE: [&str; 2] = ["Pushpace-Error", "Pushpace-Attempts"];
const SUBJECT: &str = "Pushpace-Subject";
/// Marks a copy that only points to its original, and says why.
pub(super) const OMITTED: &str = "Pushpace-Omitted";

/// Where a dead letter was, and who gave it up.
#[derive(Clone, Debug)]
pub(super) struct Origin {
    pub(super) stream: String,
    pub(super) sequence: u64,
    pub(super) stored_at_nanos: i128,
    pub(super) consumer: String,
    pub(super) subject: String,
}

impl Origin {
    pub(super) fn of(copy: &HeaderMap) -> Option<Self> {
        let mut id = copy.get(header::NATS_MESSAGE_ID)?.as_str().split('/');
        Some(Self {
            stream: id.next()?.to_owned(),
            sequence: id.next()?.parse().ok()?,
            stored_at_nanos: id.next()?.parse().ok()?,
            consumer: id.next()?.to_owned(),
            subject: copy.get(SUBJECT)?.to_string(),
        })
    }

    pub(super) fn position(&self) -> String {
        format!("{}@{}", self.stream, self.sequence)
    }

    /// Our headers for its copy, which `replaces` the letter at that sequence if a replay has failed.
    pub(super) fn headers<R>(
        &self,
        settlement: &Settlement<R>,
        replaces: Option<u64>,
    ) -> HeaderMap {
        let origin = format!("{}/{}", self.stream, self.sequence);
        // The id lets the stream drop a second copy when a batch is tried again. It has the time in
        // it, because a stream that is made anew counts from 1 again.
        let mut id = format!("{origin}/{}/{}", self.stored_at_nanos, self.consumer);
        id.extend(replaces.map(|sequence| format!("/{sequence}")));
        let mut headers = HeaderMap::new();
        headers.insert(header::NATS_MESSAGE_ID, id);
        headers.insert("Pushpace-Origin", origin);
        headers.insert(SUBJECT, self.subject.as_str());
        for (name, value) in cause::headers(settlement, CAUSE) {
            headers.insert(name, value);
        }
        headers
    }
}

/// Adds the publisher's headers to `own`. The server's were conditions on the first publish, and
/// could refuse this one. Ours are there if the message has been a dead letter before.
pub(super) fn with_original(mut own: HeaderMap, original: Option<&HeaderMap>) -> HeaderMap {
    for (name, values) in original.into_iter().flat_map(HeaderMap::iter) {
        let text: &str = name.as_ref();
        if !text.starts_with("Nats-") && !text.starts_with("Pushpace-") {
            values.iter().for_each(|value| own.append(name.clone(), value.clone()));
        }
    }
    own
}

/// NATS keeps the case of a header's name, and some libraries give it capitals.
pub(super) fn header(headers: &HeaderMap, name: &str) -> Option<String> {
    let is_it = |other: &str| other.eq_ignore_ascii_case(name);
    let (_, values) = headers.iter().find(|(other, _)| is_it(other.as_ref()))?;
    Some(values.last()?.to_string())
}

pub(super) fn is_too_large(error: &PublishError) -> bool {
    const CODES: [ErrorCode; 2] =
        [ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM, ErrorCode::STREAM_HEADER_EXCEEDS_MAXIMUM];
    let refusal = error.source().and_then(|cause| cause.downcast_ref::<jetstream::Error>());
    error.kind() == PublishErrorKind::MaxPayloadExceeded
        || refusal.is_some_and(|refusal| CODES.contains(&refusal.error_code()))
}
