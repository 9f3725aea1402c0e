//! Calls the policy's hooks, and survives them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::{Engine, Fault, Settings, panic_message};
use crate::ConfigError;
use crate::measure::Completion;
use crate::policy::{Configuring, Context, Controls, Finished, Policy, Scaler, Ticked, View};
use crate::sealed::Private;
use crate::time::{NEVER, Nanos, nanos};

/// The policy, the automatic workers, and the controls that they have set.
pub(super) struct PolicyHost {
    controls: Controls,
    name: Arc<str>,
    accepts_sampling: bool,
    scaler: Option<Box<Scaler>>,
    is_passive: bool,
    sheds_by_wait: bool,
    policy: Box<dyn Policy>,
    panicked: bool,
}

impl PolicyHost {
    pub(super) fn new(policy: Box<dyn Policy>, settings: &Settings) -> Self {
        Self {
            controls: Controls::NONE,
            name: policy.name().into(),
            accepts_sampling: policy.accepts_sampling(),
            scaler: settings.min_workers.map(|min| Box::new(Scaler::new(min))),
            is_passive: policy.is_passive(Private) && settings.min_workers.is_none(),
            sheds_by_wait: policy.sheds_by_wait(Private),
            policy,
            panicked: false,
        }
    }

    #[inline]
    pub(super) fn controls(&self) -> &Controls {
        &self.controls
    }

    pub(super) fn name(&self) -> Arc<str> {
        Arc::clone(&self.name)
    }

    pub(super) fn accepts_sampling(&self) -> bool {
        self.accepts_sampling
    }

    /// Whether no hook could do anything.
    pub(super) fn is_passive(&self) -> bool {
        self.is_passive
    }

    pub(super) fn sheds_by_wait(&self) -> bool {
        self.sheds_by_wait || self.controls.max_wait != NEVER
    }

    pub(super) fn scaler(&self) -> Option<&Scaler> {
        self.scaler.as_deref()
    }
}

impl<T, W> Engine<T, W> {
    pub(super) fn max_wait(&self) -> Nanos {
        let configured = self.settings.max_wait.map_or(NEVER, nanos);
        configured.min(self.policy.controls.max_wait)
    }

    /// Runs a hook, and enforces the controls that it sets. `None` if the policy is passive or has
    /// panicked.
    #[inline]
    pub(super) fn consult<E, R>(
        &mut self,
        event: E,
        hook: impl FnOnce(&mut dyn Policy, Option<&mut Scaler>, &mut Context<'_, E>) -> R,
    ) -> Option<R> {
        if self.policy.panicked || self.policy.is_passive {
            return None;
        }
        let before = self.policy.controls;
        let mut cx = Context {
            view: View {
                situation: self.situation(),
                meter: &self.meter,
                capacity: self.settings.capacity,
                max_workers: self.settings.workers,
                batches: self.batch_room(),
                discipline: self.settings.discipline,
            },
            controls: &mut self.policy.controls,
            event,
        };
        let (policy, scaler) = (&mut *self.policy.policy, &mut self.policy.scaler);
        let answer =
            catch_unwind(AssertUnwindSafe(|| hook(policy, scaler.as_deref_mut(), &mut cx)));
        if let Err(payload) = &answer {
            self.policy.panicked = true;
            self.policy.controls = Controls::NONE;
            self.fail(Fault::PolicyPanicked(panic_message(&**payload)));
        }
        if self.policy.controls != before {
            self.enforce(&before);
        }
        answer.ok()
    }

    fn enforce(&mut self, before: &Controls) {
        let controls = self.policy.controls;
        self.dispatcher.set_slots(self.settings.workers.min(controls.workers));
        self.dispatcher.set_most_per_call(controls.batch_size);
        if controls.spacing != before.spacing {
            self.pacer.on_respacing(self.now, before.spacing);
        }
        self.refresh_mode();
    }

    /// Changes nothing if the new settings are invalid, or if the policy refuses them.
    pub(crate) fn reconfigure(
        &mut self,
        change: impl FnOnce(&mut Settings),
    ) -> Result<(), ConfigError> {
        let mut settings = self.settings.clone();
        change(&mut settings);
        settings.validate()?;
        let controls = self.policy.controls;
        let former = std::mem::replace(&mut self.settings, settings);
        let verdict = self.configure();
        if verdict.is_err() {
            (self.settings, self.policy.controls) = (former, controls);
            // The policy took these settings before, and is only being reminded of them.
            self.configure().ok();
        }
        self.senders.recall_each();
        self.wake_journal_reader();
        self.end_step();
        verdict
    }

    pub(super) fn configure(&mut self) -> Result<(), ConfigError> {
        let before = self.policy.controls;
        self.dispatcher.configure(self.now, &self.settings);
        self.queue.reopen_lanes(NEVER);
        self.enforce(&before);
        self.consider_next_call();
        let verdict = self.consult(Configuring, |policy, scaler, cx| {
            if let Some(scaler) = scaler {
                scaler.on_configure(cx);
            }
            policy.on_configure(cx)
        });
        verdict.unwrap_or(Ok(()))
    }

    pub(super) fn consult_on_finish(&mut self, completion: Completion) {
        self.consult(Finished { completion }, |policy, scaler, cx| {
            if let Some(scaler) = scaler {
                scaler.on_finish(cx);
            }
            policy.on_finish(cx);
        });
    }

    pub(super) fn consult_on_tick(&mut self) {
        self.consult(Ticked, |policy, scaler, cx| {
            if let Some(scaler) = scaler {
                scaler.on_tick(cx);
            }
            policy.on_tick(cx);
        });
    }
}
