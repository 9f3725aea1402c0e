//! The span that each item was sent in, kept for as long as the item is inside.

use foldhash::HashMap;

use super::effects::Leftover;
use super::{Engine, ItemId, QueuedId, SlotId};
use crate::span::SharedSpan;

#[derive(Default)]
pub(super) struct Spans(HashMap<ItemId, SharedSpan>);

impl Spans {
    pub(super) fn shrink(&mut self) {
        self.0.shrink_to_fit();
    }
}

impl<T, W> Engine<T, W> {
    pub(crate) fn carries_spans(&self) -> bool {
        self.settings.carries_spans()
    }

    /// Takes the span, unless the item that has just been admitted is gone already.
    pub(crate) fn keep_span(&mut self, place: QueuedId, span: &mut Option<SharedSpan>) {
        if let Some(id) = self.queue.indexed().and_then(|queue| queue.id_at(place)) {
            self.spans.0.extend(span.take().map(|span| (id, span)));
        }
    }

    pub(crate) fn spans_of(&self, slot: &SlotId) -> Vec<SharedSpan> {
        let ids = self.dispatcher.details_of(slot).iter().map(|detail| detail.id);
        ids.filter_map(|id| self.spans.0.get(&id).cloned()).collect()
    }

    #[inline]
    pub(super) fn release_span(&mut self, id: ItemId) {
        if self.settings.carries_spans() {
            self.effects.leftovers.extend(self.spans.0.remove(&id).map(Leftover::Span));
        }
    }
}
