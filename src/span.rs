//! `tracing`'s spans, or a stand-in for them so that the code which carries them needs no `cfg`.

#[cfg(not(feature = "tracing"))]
pub(crate) use absent::*;
#[cfg(feature = "tracing")]
pub(crate) use traced::*;

#[cfg(feature = "tracing")]
mod traced {
    use std::sync::Arc;

    /// Cloning a span calls its subscriber, which must not happen under a buffer's lock.
    pub(crate) type SharedSpan = Arc<tracing::Span>;

    pub(crate) fn current() -> Option<SharedSpan> {
        Some(tracing::Span::current()).filter(|span| !span.is_none()).map(Arc::new)
    }

    /// A batch has many senders, so it is no child of theirs.
    pub(crate) fn of_batch(
        buffer: &str,
        size: usize,
        consumer: Option<&SharedSpan>,
        senders: &[SharedSpan],
    ) -> Option<SharedSpan> {
        let parent = consumer.and_then(|span| span.id());
        let span = tracing::info_span!(target: "pushpace", parent: parent, "batch", buffer, size);
        let mut seen = std::collections::HashSet::new();
        for sender in senders.iter().filter_map(|sender| sender.id()) {
            if seen.insert(sender.clone()) {
                span.follows_from(sender);
            }
        }
        // If the subscriber filters it out, events still belong to the consumer.
        if span.is_disabled() { consumer.cloned() } else { Some(Arc::new(span)) }
    }
}

#[cfg(not(feature = "tracing"))]
mod absent {
    #[derive(Clone)]
    pub(crate) enum SharedSpan {}

    impl SharedSpan {
        pub(crate) fn enter(&self) -> impl Sized {}
    }

    pub(crate) fn current() -> Option<SharedSpan> {
        None
    }

    pub(crate) fn of_batch(
        _buffer: &str,
        _size: usize,
        _consumer: Option<&SharedSpan>,
        _senders: &[SharedSpan],
    ) -> Option<SharedSpan> {
        None
    }
}
