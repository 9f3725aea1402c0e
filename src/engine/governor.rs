//! Calls the policy's hooks, and survives them.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::{Engine, Fault, Settings};
use crate::ConfigError;
use crate::forecast::Situation;
use crate::measure::Completion;
use crate::policy::{Configuring, Context, Controls, Finished, Policy, Scaler, Ticked, View};
use crate::sealed::Private;
use crate::time::{NEVER, Nanos, nanos};

pub(super) struct Governor {
    pub(super) controls: Controls,
    pub(super) name: Arc<str>,
    pub(super) accepts_sampling: bool,
    pub(super) scaler: Option<Box<Scaler>>,
    /// Whether no hook could do anything.
    pub(super) is_passive: bool,
    policy: Box<dyn Policy>,
    panicked: bool,
}

impl Governor {
    pub(super) fn new(policy: Box<dyn Policy>, settings: &Settings) -> Self {
        Self {
            controls: Controls::NONE,
            name: policy.name().into(),
            accepts_sampling: policy.accepts_sampling(),
            scaler: settings.min_workers.map(|min| Box::new(Scaler::new(min))),
            is_passive: policy.is_passive(Private) && settings.min_workers.is_none(),
            policy,
            panicked: false,
        }
    }
}

pub(crate) fn panic_message(payload: &(dyn Any + Send)) -> String {
    let literal = payload.downcast_ref::<&str>().copied();
    let text = literal.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    text.unwrap_or("no message").to_owned()
}

impl<T, W> Engine<T, W> {
    pub(super) fn max_wait(&self) -> Nanos {
        let configured = self.settings.max_wait.map_or(NEVER, nanos);
        configured.min(self.governor.controls.max_wait)
    }

    #[inline(always)]
    pub(super) fn situation(&self) -> Situation {
        let controls = &self.governor.controls;
        Situation {
            now: self.now,
            level: self.level(),
            totals: self.counts.totals(),
            room: (self.settings.capacity).min(controls.limit.saturating_sub(self.workers)),
            max_wait: self.max_wait(),
            oldest_wait: (self.queue.oldest_admitted())
                .filter(|_| self.waiting() > 0)
                .map(|admitted| self.now - admitted),
            target: self.settings.target,
            fifo: self.settings.is_fifo() && !controls.newest_first,
        }
    }

    /// Runs a hook, and enforces the controls that it sets. `None` if the policy is passive or has
    /// panicked.
    #[inline]
    pub(super) fn consult<E, R>(
        &mut self,
        event: E,
        hook: impl FnOnce(&mut dyn Policy, Option<&mut Scaler>, &mut Context<'_, E>) -> R,
    ) -> Option<R> {
        if self.governor.panicked || self.governor.is_passive {
            return None;
        }
        let before = self.governor.controls;
        let mut cx = Context {
            view: View {
                situation: self.situation(),
                meter: &self.meter,
                capacity: self.settings.capacity,
                max_workers: self.settings.workers,
                discipline: self.settings.discipline,
            },
            controls: &mut self.governor.controls,
            event,
        };
        let (policy, scaler) = (&mut *self.governor.policy, &mut self.governor.scaler);
        let answer =
            catch_unwind(AssertUnwindSafe(|| hook(policy, scaler.as_deref_mut(), &mut cx)));
        if let Err(payload) = &answer {
            self.governor.panicked = true;
            self.governor.controls = Controls::NONE;
            self.fail(Fault::PolicyPanicked(panic_message(&**payload)));
        }
        if self.governor.controls != before {
            self.enforce(&before);
        }
        answer.ok()
    }

    fn enforce(&mut self, before: &Controls) {
        let controls = self.governor.controls;
        self.workers = self.settings.workers.min(controls.workers);
        if controls.spacing != before.spacing {
            self.pacer.on_respacing(self.now, before.spacing);
        }
        self.refresh_express();
    }

    pub(super) fn configure(&mut self) -> Result<(), ConfigError> {
        let before = self.governor.controls;
        self.enforce(&before);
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
