//! The calls that are running, one in each busy slot.

use slab::Slab;

use super::sharing::{Share, Sharing};
use crate::engine::recovery::Call;
use crate::engine::store::Store;
use crate::engine::tags::Token;
use crate::time::{Nanos, SECOND};

/// A call is slow once it has run this long, and this many times as long as is usual.
const SLOW_CALL: (Nanos, u64) = (SECOND, 10);

/// A worker's hold on the slot in which it serves. It must be finished.
#[derive(Debug)]
pub(crate) struct CallId {
    index: u32,
    pub(crate) size: u32,
    /// The highest attempt among the call's items.
    pub(crate) attempt: u32,
    pub(crate) started: Nanos,
    /// How long it may run.
    pub(crate) timeout: Nanos,
    /// Whether its end must read the clock.
    pub(in crate::engine) is_timed: bool,
}

pub(in crate::engine) struct Running {
    pub(crate) call: Call,
    /// If it is a tenant's.
    pub(super) share: Option<Share>,
    pub(crate) timeout: Nanos,
    /// It has run far longer than is usual.
    pub(crate) is_slow: bool,
}

impl Running {
    #[inline]
    fn id(&self, index: usize, attempt: u32, is_timed: bool) -> CallId {
        let (size, started) = (self.call.items.len() as u32, self.call.stamp.started);
        CallId { index: index as u32, size, attempt, started, timeout: self.timeout, is_timed }
    }
}

#[derive(Default)]
pub(in crate::engine) struct Calls {
    slots: Slab<Running>,
    items: usize,
    /// The sum of their starts.
    start_times: u128,
}

impl Calls {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub(super) fn items(&self) -> usize {
        self.items
    }

    /// How long the items in service have run, all together.
    #[inline]
    pub(super) fn ages(&self, now: Nanos) -> f32 {
        (self.items as u128 * u128::from(now) - self.start_times) as i64 as f32
    }

    #[inline]
    pub(crate) fn get(&self, id: &CallId) -> &Call {
        &self.slots[id.index as usize].call
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Running> {
        self.slots.iter().map(|(_, running)| running)
    }

    /// So that all of them can be finished.
    pub(crate) fn ids(&self) -> Vec<CallId> {
        self.slots.iter().map(|(index, running)| running.id(index, 1, true)).collect()
    }

    #[inline]
    pub(super) fn insert(&mut self, running: Running, attempt: u32, is_timed: bool) -> CallId {
        let id = running.id(self.slots.vacant_key(), attempt, is_timed);
        self.items += id.size as usize;
        self.start_times += u128::from(id.size) * u128::from(id.started);
        self.slots.insert(running);
        id
    }

    #[inline]
    pub(super) fn remove(&mut self, id: CallId) -> Running {
        self.items -= id.size as usize;
        self.start_times -= u128::from(id.size) * u128::from(id.started);
        self.slots.remove(id.index as usize)
    }

    /// Parks what waits behind calls that have run far longer than `usual`.
    pub(super) fn find_slow(&mut self, store: &mut Store, sharing: &mut Sharing, usual: Nanos) {
        let slow = usual.saturating_mul(SLOW_CALL.1).max(SLOW_CALL.0);
        for (_, running) in &mut self.slots {
            let so_far = store.now - running.call.stamp.started;
            if let Some(share) = &mut running.share {
                sharing.on_running(store, share, so_far);
            }
            if usual > 0 && so_far >= slow && !std::mem::replace(&mut running.is_slow, true) {
                let tokens: Vec<Token> = store.queue.in_call(running.call.items).collect();
                tokens.into_iter().for_each(|token| store.queue.mark_slow(token));
            }
        }
    }

    pub(super) fn shrink(&mut self) {
        self.slots.shrink_to_fit();
    }
}
