//! The one short cut, for a flood of items that take next to no time.
//!
//! Reading the clock, writing the log and working out the deadlines cost as much as all else that an
//! item needs. So in a flood, most items are not timed, and their steps do without all three. They
//! still pass through the same queue, slots and counts, and are stamped with the last reading.
//! One item in about 32 is timed at each of its steps, and stands for the rest.
//!
//! Invariant: it is open only while no decision depends on the time of one item.

use super::dispatcher::{CallId, Dispatcher};
use super::policy_host::PolicyHost;
use super::recovery::Recovery;
use super::settings::Tagged;
use super::store::Store;
use super::timers::{Timer, Timers};
use super::waiters::Waiters;
use crate::Discipline;
use crate::policy::Controls;
use crate::time::{MILLISECOND, NEVER, Nanos};

/// The most items in a row that are not timed.
const LONGEST_RUN: u32 = 63;
/// With this long between two readings of the clock, the flood is over.
const LULL: Nanos = MILLISECOND;
/// With fewer items inside, what happens between two readings would show in the utilisation.
const LEAST_INSIDE: usize = 8;

/// A step that may take the short cut.
#[derive(Clone, Copy)]
pub(crate) enum Step<'a> {
    Offer,
    /// A call succeeds.
    Finish(&'a CallId),
    /// A call of one item succeeds, and its worker starts the next.
    Next(&'a CallId),
}

#[derive(Debug, Default)]
pub(super) struct ShortCut {
    /// The tuner looks at only a sample of the items anyway.
    pub(super) is_allowed: bool,
    /// It is allowed, and the last two readings of the clock were close together.
    is_brisk: bool,
    /// While it is open: the policy's controls and the waiting senders, as they were last settled.
    settled: Option<(Controls, usize)>,
    /// Whether the present step takes it.
    is_taken: bool,
    /// The items admitted since the last that was timed, and those to come before the next.
    passed: u32,
    to_pass: u32,
    random: u64,
}

impl ShortCut {
    /// The clock has been read, this long after the last time.
    #[inline]
    pub(super) fn on_reading(&mut self, store: &mut Store, span: Nanos) {
        self.is_brisk = self.is_allowed && span < LULL;
        store.log.skips_untimed &= self.is_brisk;
    }

    /// How many items the one that is admitted now stands for: zero if it is not timed.
    #[inline]
    pub(super) fn on_admit(&mut self, store: &Store) -> u32 {
        if !store.log.skips_untimed {
            return 1;
        } else if self.to_pass > 0 {
            (self.passed, self.to_pass) = (self.passed + 1, self.to_pass - 1);
            return 0;
        }
        // Runs of random length cannot fall into step with a pattern in the traffic.
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        self.to_pass = (self.random >> 40) as u32 % (LONGEST_RUN + 1);
        std::mem::take(&mut self.passed) + 1
    }

    /// Begins a step with no reading of the clock, if it may do without. Returns whether it has.
    #[inline]
    pub(super) fn try_begin(
        &mut self,
        store: &mut Store,
        dispatcher: &Dispatcher,
        step: Step<'_>,
    ) -> bool {
        let queue = &store.queue;
        let is_timed = |token| queue[token].is_timed;
        let can_begin = || match step {
            Step::Offer => self.to_pass > 0,
            // A loop over `recv` has a free slot between its calls, and would seem idle all that time.
            _ if dispatcher.pools == 0 => false,
            Step::Finish(call) => !call.is_timed,
            Step::Next(call) => {
                let next = queue.next_lane().and_then(|lane| queue.next_untried(lane, false));
                let done = dispatcher.calls.get(call).items.front();
                let follower = done.and_then(|done| queue.followers(done).next());
                !call.is_timed && !next.is_none_or(is_timed) && !follower.is_some_and(is_timed)
            }
        };
        self.is_taken = store.log.skips_untimed
            && !store.log.is_due()
            && is_busy(store, dispatcher)
            && can_begin();
        // Calls that start in one instant are witnesses for each other, which these must not seem to be.
        store.now += Nanos::from(self.is_taken);
        self.is_taken
    }

    /// Ends a step that took it, unless that has left something to settle. Returns whether it has.
    #[inline]
    pub(super) fn try_end<D>(
        &mut self,
        store: &Store,
        dispatcher: &Dispatcher,
        senders: &Waiters<D>,
        timers: &Timers,
    ) -> bool {
        // With a long queue, the waiting senders can be left to their timer or to the next timed item.
        let senders_can_wait = || {
            let has_timer = timers.get(Timer::Sender).min(timers.get(Timer::Claim)) != NEVER;
            (has_timer || !senders.has_line())
                && store.freed.is_empty()
                && !senders.await_a_place()
                && store.queue.len() > LONGEST_RUN as usize
        };
        std::mem::take(&mut self.is_taken)
            && self.settled == Some((store.controls, store.upstream))
            && (store.upstream == 0 || senders_can_wait())
            && store.is_open()
            && store.departed.is_empty()
            && !dispatcher.wants_a_receiver(store)
    }

    /// Opens or closes it, once a step has been settled. It needs a timer to notice that a flood has ended.
    #[inline]
    pub(super) fn review(
        &mut self,
        store: &mut Store,
        dispatcher: &Dispatcher,
        recovery: &Recovery,
        timers: &Timers,
        policy: &PolicyHost,
    ) {
        let (settings, controls) = (&store.settings, &store.controls);
        let is_open = self.is_brisk
            && is_busy(store, dispatcher)
            && timers.has_timer()
            && !policy.sheds_by_wait()
            && store.is_open()
            && !settings.source_waits
            && Tagged { key: false, ..settings.tagged } == Tagged::default()
            && settings.discipline == Discipline::Fifo
            && settings.handler_timeout.is_none()
            && (store.max_wait(), controls.spacing, controls.newest_first) == (NEVER, 0, false)
            && !dispatcher.must_choose(store, recovery)
            && !recovery.has_troubles();
        self.settled = is_open.then_some((store.controls, store.upstream));
        store.log.skips_untimed = is_open;
    }
}

#[inline]
fn is_busy(store: &Store, dispatcher: &Dispatcher) -> bool {
    store.queue.len() + dispatcher.running() >= LEAST_INSIDE
}
