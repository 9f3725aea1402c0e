//! Keeps slow tenants from taking every worker.
//!
//! The lanes share the workers' time fairly, but a call cannot be stopped once it has started. So
//! tenants whose calls take far longer than the others' leave a few workers free.

use crate::engine::gate::Opening;
use crate::engine::queue::{LEAST_CHARGE, Shut};
use crate::engine::store::Store;
use crate::time::{MILLISECOND, NEVER, Nanos, SECOND, nearest};

/// A tenant is slow if its calls take this many times the typical one, and at least this long.
const SLOW: (f64, Nanos) = (10.0, 100 * MILLISECOND);
/// Slow tenants together leave one worker in this many, and at least one.
const RESERVE: usize = 8;
/// The typical call is a mean over about this many, and a tenant's own over this many.
const MEMORY: (f64, i64) = (64.0, 4);
/// How long a slow tenant is remembered after its last call.
const SLOW_MEMORY: Nanos = 600 * SECOND;

/// What a running call has been charged.
#[derive(Clone, Copy, Debug)]
pub(super) struct Share {
    lane: usize,
    expected: Nanos,
    is_slow: bool,
}

#[derive(Debug, Default)]
pub(super) struct Sharing {
    /// The mean logarithm of a call's time, and that time.
    typical: Option<(f64, Nanos)>,
    slow_calls: usize,
}

impl Sharing {
    fn is_slow(&self, time: Nanos) -> bool {
        self.typical.is_some_and(|(_, typical)| time > nearest(typical as f64 * SLOW.0).max(SLOW.1))
    }

    pub(super) fn opening(&self, store: &Store, lane: usize) -> Opening {
        let (lane, slots) = (&store.queue.lanes[lane], store.slots());
        let is_at_cap = store.settings.tenant_workers.is_some_and(|cap| lane.running >= cap);
        let for_the_slow = (slots - slots.div_ceil(RESERVE)).max(1);
        match is_at_cap || (self.is_slow(lane.usual) && self.slow_calls >= for_the_slow) {
            true => Opening::Tenant(NEVER),
            false => Opening::Now,
        }
    }

    pub(super) fn on_start(&mut self, store: &mut Store, lane: usize) -> Share {
        let usual = store.queue.lanes[lane].usual;
        let expected = if usual > 0 { usual } else { self.typical.map_or(LEAST_CHARGE, |it| it.1) };
        store.queue.lanes.on_start(lane, expected);
        let is_slow = self.is_slow(usual);
        self.slow_calls += usize::from(is_slow);
        Share { lane, expected, is_slow }
    }

    /// A call that is still running shows how slow its tenant is at least.
    pub(super) fn on_running(&mut self, store: &mut Store, share: &mut Share, so_far: Nanos) {
        if self.is_slow(so_far) {
            let usual = &mut store.queue.lanes[share.lane].usual;
            *usual = so_far.max(*usual);
            self.slow_calls += usize::from(!std::mem::replace(&mut share.is_slow, true));
        }
    }

    pub(super) fn on_end(
        &mut self,
        store: &mut Store,
        share: Share,
        took: Nanos,
        has_succeeded: bool,
    ) {
        let (took, lanes) = (took.max(LEAST_CHARGE), &mut store.queue.lanes);
        if has_succeeded {
            let logarithm = (took as f64).ln();
            let mean =
                self.typical.map_or(logarithm, |(mean, _)| mean + (logarithm - mean) / MEMORY.0);
            self.typical = Some((mean, nearest(mean.exp())));
        }
        let lane = &mut lanes[share.lane];
        let step = (took as i64 - lane.usual as i64) / if lane.usual == 0 { 1 } else { MEMORY.1 };
        lane.usual = lane.usual.saturating_add_signed(step);
        lane.kept_until = if self.is_slow(lane.usual) { store.now + SLOW_MEMORY } else { 0 };
        lanes.on_end(share.lane, share.expected, took);
        if share.is_slow {
            self.slow_calls -= 1;
            let waiting =
                lanes.all_shut().filter(|&(_, why, until)| (why, until) == (Shut::Held, NEVER));
            waiting
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|(lane, ..)| lanes.set_shut(lane, None));
        }
    }
}
