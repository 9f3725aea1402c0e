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

    /// Tells the user's tracing system of a span's remote parent.
    pub(crate) type ParentHook = Box<dyn Fn(&tracing::Span, &str) + Send + Sync>;

    /// Continues a message's trace. A header that is not valid counts as none, as the W3C asks.
    pub(crate) fn of_message(
        buffer: &str,
        traceparent: &str,
        position: impl FnOnce() -> Option<String>,
        hook: Option<&ParentHook>,
    ) -> Option<SharedSpan> {
        let traceparent = traceparent.trim();
        let (trace_id, parent_id) = ids(traceparent)?;
        let span = tracing::info_span!(
            target: "pushpace",
            "message",
            buffer,
            position = position(),
            trace_id,
            parent_id,
            otel.kind = "consumer",
        );
        let span = Some(span).filter(|span| !span.is_disabled())?;
        hook.into_iter().for_each(|hook| hook(&span, traceparent));
        Some(Arc::new(span))
    }

    /// Reads `version-trace-parent-flags`. Versions after 00 may add parts.
    fn ids(traceparent: &str) -> Option<(&str, &str)> {
        let mut parts = traceparent.split('-');
        let is_hex = |part: &str| part.bytes().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'));
        let mut hex = |digits| parts.next().filter(|part| part.len() == digits && is_hex(part));
        let (version, trace, parent, _flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
        let is_zero = |id: &str| id.bytes().all(|it| it == b'0');
        let is_known = version != "ff" && (version != "00" || parts.next().is_none());
        (is_known && !is_zero(trace) && !is_zero(parent)).then_some((trace, parent))
    }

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

    pub(crate) enum ParentHook {}

    pub(crate) fn of_message(
        _buffer: &str,
        _traceparent: &str,
        _position: impl FnOnce() -> Option<String>,
        _hook: Option<&ParentHook>,
    ) -> Option<SharedSpan> {
        None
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
