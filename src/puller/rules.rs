//! What the source can do and what the user chose.

use std::time::Duration;

use super::pause::Jitter;
use super::{DeadLetters, Terms, Verdict};
use crate::ConfigError;
use crate::engine::{Place, Settings};
use crate::retry::Attempts;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub(crate) terms: Terms,
    /// The answer for a message that the buffer discards.
    pub(crate) discarded: Verdict,
    pub(crate) keyed: bool,
    pub(crate) grace: Duration,
    pub(crate) max_deliveries: Option<u32>,
    pub(crate) jitter: Jitter,
}

impl Rules {
    /// Also sets a buffer up for a source with these terms.
    pub(crate) fn new(terms: Terms, settings: &mut Settings) -> Result<Self, ConfigError> {
        terms.validate()?;
        terms.check_key(settings.tagged.key)?;
        let rules = Self {
            terms,
            discarded: Verdict::DeadLetter,
            keyed: settings.tagged.key,
            // With the time to flush, that is the 30 s which Kubernetes gives a pod to stop.
            grace: Duration::from_secs(25),
            max_deliveries: None,
            jitter: Jitter::default(),
        };
        if rules.keyed && !rules.can_hold() {
            let valid = "unset, since the source cannot extend a lease: a failed message would go back \
                         to the broker, and the later ones of its key would overtake it";
            return Err(ConfigError::new("key", format_args!("set"), valid));
        }
        (settings.source_waits, settings.retries_at_source) = (true, !rules.can_hold());
        settings.place = if rules.has_place() { Place::Kept } else { Place::None };
        settings.tagged.origin = true;
        settings.retry.get_or_insert_default();
        Ok(rules)
    }

    pub(crate) fn validate(&self, settings: &Settings) -> Result<(), ConfigError> {
        if self.max_deliveries == Some(0) {
            return Err(ConfigError::new("max_deliveries", 0, "at least 1"));
        }
        let keeps_discarded = self.discarded == Verdict::DeadLetter;
        self.terms.check_place_for(&[
            (
                "attempts",
                settings.retry.is_some_and(|it| matches!(it.attempts, Attempts::Limit(_))),
            ),
            ("max_deliveries", self.max_deliveries.is_some()),
            ("deadline", keeps_discarded && settings.tagged.deadline),
            ("max_wait", keeps_discarded && settings.max_wait.is_some()),
            ("weight_capacity", keeps_discarded && settings.weight_capacity.is_some()),
        ])
    }

    /// Whether a message may be held for as long as it takes.
    pub(crate) fn can_hold(&self) -> bool {
        self.terms.lease.is_none() || self.terms.extends_leases
    }

    pub(super) fn has_place(&self) -> bool {
        self.terms.dead_letters != DeadLetters::Nowhere
    }

    /// Whether the broker would drop a message that went back after this delivery.
    pub(super) fn is_last(&self, delivery: u32) -> bool {
        self.terms.delivery_limit.is_some_and(|limit| delivery >= limit)
    }

    /// Whether a message may go back for a while, to make room for others.
    pub(super) fn may_return(&self, delivery: u32) -> bool {
        let next = delivery.saturating_add(1);
        self.terms.delays_retries
            && !(self.keyed
                || self.terms.retries_in_place
                || self.is_last(next)
                || self.is_risky(next))
    }

    /// Whether this is one of a message's last two deliveries, and not its first.
    ///
    /// `max_deliveries` is for a message that crashes the process. A crash adds a delivery to every
    /// message that was held, and they all come back together. So on their last two deliveries they
    /// run one at a time: first from the oldest, then from the newest. That settles those on either
    /// side of the guilty one before it reaches the limit.
    pub(super) fn is_risky(&self, delivery: u32) -> bool {
        delivery > 1 && self.max_deliveries.is_some_and(|limit| delivery >= limit - 1)
    }

    /// The reason to give a message up unhandled, if it has come too often.
    pub(crate) fn too_many_deliveries(&self, delivery: u32) -> Option<String> {
        let limit = self.max_deliveries.filter(|&limit| delivery > limit)?;
        Some(format!("it was delivered {delivery} times, and max_deliveries is {limit}"))
    }
}
