//! What is kept about an admitted item.

use crate::engine::tags::{ItemId, Lane, Tags};
use crate::forecast::Prediction;
use crate::time::{NEVER, Nanos};

#[derive(Clone, Copy, Debug)]
pub(in crate::engine) struct Detail {
    /// Rises in order of first admission, or of delivery from a broker.
    pub(crate) id: ItemId,
    /// For an item that is not timed, the last clock reading before its admission.
    pub(crate) admitted: Nanos,
    pub(crate) upstream_wait: Nanos,
    pub(crate) deadline: Nanos,
    /// How many items this one stands for: zero if it is not timed.
    pub(crate) sample: u32,
    /// Which attempt its next call is.
    pub(crate) attempt: u32,
    pub(crate) weight: u64,
    pub(crate) cost: f64,
    pub(crate) key: Option<u64>,
    pub(crate) lane: Lane,
    pub(crate) prediction: Option<Prediction>,
    /// A call with it has failed. It is late already, so no maximum wait applies to it.
    pub(crate) has_failed: bool,
    /// That failure was its own fault.
    pub(crate) is_suspect: bool,
}

/// What an item holds while it is inside, and gives back when it leaves.
#[derive(Clone, Copy, Debug)]
pub(in crate::engine) struct Holdings {
    pub(crate) id: ItemId,
    pub(crate) weight: u64,
    pub(crate) key: Option<u64>,
}

impl Detail {
    #[inline]
    pub(crate) fn holdings(&self) -> Holdings {
        Holdings { id: self.id, weight: self.weight, key: self.key }
    }

    pub(crate) fn untimed(admitted: Nanos) -> Self {
        let Tags { id, attempt, weight, cost, key, lane, .. } = Tags::NONE;
        Self {
            id,
            admitted,
            upstream_wait: 0,
            deadline: NEVER,
            sample: 0,
            attempt,
            weight,
            cost,
            key,
            lane,
            prediction: None,
            has_failed: false,
            is_suspect: false,
        }
    }
}

/// It is large, and each call that passes it on copies it. So the functions that admit and evict
/// one are always inlined.
pub(in crate::engine) struct Queued<T> {
    pub(crate) item: T,
    pub(crate) detail: Detail,
}

impl<T> Queued<T> {
    /// The system time of a retry counts from now, and its end-to-end time from its origin.
    pub(crate) fn readmitted(mut self, now: Nanos) -> Self {
        let detail = &mut self.detail;
        detail.upstream_wait = detail.upstream_wait.saturating_add(now - detail.admitted);
        (detail.admitted, detail.prediction) = (now, None);
        self
    }
}
