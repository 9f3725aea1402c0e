//! Calls the policy's hooks, and survives them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::lifecycle::Fault;
use super::plan::Tuning;
use super::store::Store;
use super::tags::Token;
use crate::ConfigError;
use crate::error_chain::panic_message;
use crate::forecast::Situation;
use crate::measure::{Level, Load};
use crate::policy::{
    Admitted, Answer, BatchRoom, Configuring, Context, Controls, Finished, Offered, Policy,
    Starting, Ticked, View,
};

/// What the dispatcher shows a hook.
#[derive(Clone, Copy)]
pub(super) struct Sight {
    pub(super) level: Level,
    pub(super) batches: Option<BatchRoom>,
}

pub(super) struct PolicyHost {
    /// False once it has panicked, too.
    watches_items: bool,
    sheds_by_wait: bool,
    has_panicked: bool,
    policy: Box<dyn Policy>,
    pub(super) name: Arc<str>,
    /// The tuner's latest estimates.
    pub(super) load: Load,
    /// As of the last tuning. A hook of a single item renews only what changes with each.
    situation: Situation,
}

impl PolicyHost {
    pub(super) fn new(policy: Box<dyn Policy>, load: Load) -> Self {
        Self {
            watches_items: policy.watches_items(),
            sheds_by_wait: policy.sheds_by_wait(),
            has_panicked: false,
            name: policy.name().into(),
            policy,
            load,
            situation: Situation::default(),
        }
    }

    #[inline]
    pub(super) fn watches_items(&self) -> bool {
        self.watches_items
    }

    pub(super) fn sheds_by_wait(&self) -> bool {
        self.sheds_by_wait
    }

    pub(super) fn on_offer(&mut self, store: &mut Store, sight: Sight, has_room: bool) -> Answer {
        let admission = self.consult(store, sight, Offered { has_room }, |it, cx| it.on_offer(cx));
        admission.map_or(Answer::Reject, |admission| admission.0)
    }

    pub(super) fn on_admit(&mut self, store: &mut Store, sight: Sight) {
        self.consult(store, sight, Admitted, |policy, cx| policy.on_admit(cx));
    }

    /// Whether the policy may discard this item as it starts. A source that keeps its backlog loses
    /// nothing to a policy that sheds by waits, nor to any for a wait that the gate may have caused.
    #[inline]
    pub(super) fn judges_start(&self, store: &Store, token: Token) -> bool {
        let is_spared = || {
            self.sheds_by_wait
                || (store.last_held_back > 0 && store.last_held_back >= store.queue[token].admitted)
        };
        self.watches_items
            && !store.queue[token].has_run
            && !(store.settings.source_waits && is_spared())
    }

    /// Whether the item runs.
    pub(super) fn on_start(&mut self, store: &mut Store, sight: Sight, token: Token) -> bool {
        let queue_wait = store.now.saturating_sub(store.queue[token].admitted);
        let start = self.consult(store, sight, Starting { queue_wait }, |it, cx| it.on_start(cx));
        start.is_none_or(|start| start.runs)
    }

    pub(super) fn on_configure(
        &mut self,
        store: &mut Store,
        sight: Sight,
        situation: Situation,
    ) -> Result<(), ConfigError> {
        self.situation = situation;
        self.consult(store, sight, Configuring, |policy, cx| policy.on_configure(cx))
            .unwrap_or(Ok(()))
    }

    pub(super) fn on_tuning(
        &mut self,
        store: &mut Store,
        sight: Sight,
        situation: Situation,
        tuning: &Tuning<'_>,
    ) {
        self.situation = situation;
        for (place, &completion) in tuning.finished.iter().enumerate() {
            let finished = Finished { completion, is_last: place + 1 == tuning.finished.len() };
            self.call(store, sight.batches, finished, |policy, cx| policy.on_finish(cx));
        }
        if tuning.has_ticked {
            self.call(store, sight.batches, Ticked, |policy, cx| policy.on_tick(cx));
        }
    }

    #[inline]
    fn consult<E, R>(
        &mut self,
        store: &mut Store,
        sight: Sight,
        event: E,
        hook: impl FnOnce(&mut dyn Policy, &mut Context<'_, E>) -> R,
    ) -> Option<R> {
        let oldest = store.queue.oldest_admitted().filter(|_| sight.level.waiting > 0);
        let situation = &mut self.situation;
        (situation.now, situation.level) = (store.now, sight.level);
        (situation.totals.offered, situation.max_wait) = (store.counts.offered(), store.max_wait());
        situation.oldest_wait = oldest.map(|admitted| store.now.saturating_sub(admitted));
        self.call(store, sight.batches, event, hook)
    }

    /// Runs a hook. `None` if the policy has panicked.
    #[inline]
    fn call<E, R>(
        &mut self,
        store: &mut Store,
        batches: Option<BatchRoom>,
        event: E,
        hook: impl FnOnce(&mut dyn Policy, &mut Context<'_, E>) -> R,
    ) -> Option<R> {
        if self.has_panicked {
            return None;
        }
        let view = View {
            situation: &self.situation,
            load: &self.load,
            capacity: store.settings.capacity,
            max_workers: store.settings.workers,
            tuned_workers: store.tuned_workers,
            discipline: store.settings.discipline,
            batches,
        };
        let mut cx = Context { view, controls: &mut store.controls, event };
        let answer = catch_unwind(AssertUnwindSafe(|| hook(&mut *self.policy, &mut cx)));
        if let Err(payload) = &answer {
            (self.has_panicked, self.watches_items, store.controls) = (true, false, Controls::NONE);
            store.fail(Fault::PolicyPanicked(panic_message(&**payload)));
        }
        answer.ok()
    }
}
