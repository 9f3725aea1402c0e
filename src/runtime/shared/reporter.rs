//! Puts what happens in a buffer into words for its log and its monitor. A subscriber, an error's `Display` and a
//! source's `position` are user code, so all of this runs outside the locks and survives a panic.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, OnceLock, Weak};

use super::hooks::shielded;
use super::stock::{Incident, Label};
use super::timer::Timer;
use crate::engine::{Event, Finding, Settings, Why};
use crate::error_chain::with_causes;
use crate::export::Log;
use crate::stuck::clipped;
use crate::time::{Nanos, duration};
use crate::{DiscardReason, Failure, Stuck, StuckId};

/// Tells where a pull consumer's message is at its broker, by the consumer's name for it.
pub(crate) trait Locate: Send + Sync {
    fn position(&self, id: u64) -> Option<String>;
}

pub(crate) struct Reporter {
    pub(crate) log: Log,
    pub(crate) locator: OnceLock<Weak<dyn Locate>>,
    pub(super) stamp: u32,
    pub(super) is_pulled: bool,
    /// Their errors are theirs to report.
    callers_get_errors: bool,
}

impl Reporter {
    pub(super) fn new(name: &Arc<str>, settings: &Settings) -> Self {
        let (is_pulled, callers_get_errors) = (settings.source_waits, settings.callers_get_errors);
        let stamp = RandomState::new().hash_one(name) as u32;
        Self { log: Log::new(name), locator: OnceLock::new(), stamp, is_pulled, callers_get_errors }
    }

    pub(crate) fn position(&self, id: u64) -> Option<String> {
        shielded(|| self.locator.get()?.upgrade()?.position(id))?
    }

    pub(super) fn describe(&self, finding: Finding, (names, failure): Label) -> Stuck {
        Stuck {
            id: StuckId { buffer: self.stamp, ticket: finding.ticket },
            position: self.position(finding.id).map(|it| clipped(&it)),
            key: names.key,
            tenant: names.tenant,
            last_error: failure.and_then(|it| shielded(move || clipped(&it.reason()))),
            finding,
        }
    }

    /// An item with no copy is about to be given up, and that line `is_told_later` says all.
    pub(super) fn on_failure(
        &self,
        now: Nanos,
        failure: &Failure,
        attempt: u32,
        id: Option<&u64>,
        is_told_later: bool,
    ) {
        if self.is_pulled || !(is_told_later || self.callers_get_errors) {
            shielded(|| {
                self.log.failed(now, &failure.reason(), Some(attempt), || self.position(*id?))
            });
        }
    }

    pub(super) fn on_give_up(&self, now: Nanos, failure: &Failure, attempts: u32, why: Why) {
        // A dead letter is logged once its broker has it.
        if !self.is_pulled {
            shielded(|| self.log.given_up(now, &failure.reason(), attempts));
        }
        if why == Why::Overflow {
            let text = "they kept the other items out; `parked_capacity` sets their budget";
            shielded(|| self.log.warn(now, "parked items are being given up", text, || None));
        }
    }

    pub(super) fn on_discard(&self, timer: &Timer, reason: DiscardReason) {
        let is_loss = match reason {
            DiscardReason::Full | DiscardReason::Evicted | DiscardReason::Shed => false,
            DiscardReason::Closed => !self.is_pulled,
            _ => true,
        };
        if is_loss {
            shielded(|| self.log.discarded(timer.now(), reason.as_str(), || None));
        }
    }

    pub(super) fn on_incident(&self, now: Nanos, (event, item): Incident) {
        let position = || self.position(item.as_ref()?.0);
        shielded(|| {
            let failure = item.as_ref().and_then(|(_, (_, failure))| failure.as_deref());
            let error = failure.map_or_else(String::new, Failure::reason);
            let (kind, text) = match event {
                Event::Kept(_) => return self.log.kept(now, &error, position),
                Event::OutageBegan { is_of_tenant: false, .. } => ("every call fails, so only probes start", error),
                Event::OutageBegan { .. } => {
                    let tenant = item.as_ref().and_then(|(_, (names, _))| names.tenant.as_deref());
                    let text = tenant.map(|name| format!("{name}: {error}")).unwrap_or(error);
                    ("every call of one tenant fails, so only its probes start", text)
                }
                Event::OutageEnded { lasted, is_of_tenant } => {
                    let kind = if is_of_tenant { "a tenant's calls succeed again" } else { "calls succeed again" };
                    (kind, format!("after {:.1?}", duration(lasted)))
                }
                Event::Braked => (
                    "the brake is on",
                    "100 items in a row were given up, so the rest go at one a second until a call succeeds".into(),
                ),
                Event::Crowded { parked } => (
                    "parked items keep the others out",
                    format!(
                        "{parked} wait for a key or a tenant that is held back. None is given up unless it has \
                         been failing for a minute, and has a place to go; `parked_capacity` sets their budget"
                    ),
                ),
            };
            self.log.warn(now, kind, &text, position);
        });
    }

    pub(super) fn on_deserted(&self, now: Nanos) {
        let text = "no controller or sender is left that could end it";
        shielded(|| self.log.warn(now, "a pause is over", text, || None));
    }

    pub(super) fn on_error(&self, error: &dyn std::error::Error) {
        shielded(|| self.log.ended(&with_causes(error)));
    }
}
