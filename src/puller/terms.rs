//! What a broker can do.

use std::time::Duration;

use crate::ConfigError;

/// What a source does with a message that is given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DeadLetters {
    /// It keeps the message aside, where someone can look at it and replay it.
    Kept,
    /// It destroys the message or passes over it, because the program has asked for that by name.
    Discarded,
    /// It has no place for the message, so it is never sent
    /// [`Verdict::DeadLetter`](super::Verdict::DeadLetter). The consumer refuses to start if a
    /// setting asks it to give messages up. With no such setting, a message that would be given up
    /// stays at the broker.
    Nowhere,
}

/// What a [`Source`](crate::pull::Source)'s broker can do. The consumer plans its fetches and
/// retries by these, and refuses terms that are out of range.
///
/// ```
/// # use std::time::Duration;
/// use pushpace::{Buffer, pull::{MemorySource, Terms}};
///
/// let sqs = Terms::new()
///     .lease(Duration::from_secs(30))
///     .extends_leases(true)
///     .delays_retries(true)
///     .max_credit(10)
///     .max_fetches(16);
/// let consumer = |terms| Buffer::builder("orders").pull(MemorySource::<u32>::new().with_terms(terms));
/// assert!(consumer(sqs).is_ok());
/// assert!(consumer(sqs.max_credit(0)).is_err());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Terms {
    pub(crate) lease: Option<Duration>,
    pub(crate) extends_leases: bool,
    pub(crate) delays_retries: bool,
    pub(crate) retries_in_place: bool,
    pub(crate) cumulative_acks: bool,
    pub(crate) own_backlog: bool,
    pub(crate) max_credit: usize,
    pub(crate) max_fetches: usize,
    pub(crate) ordered_fetches: bool,
    pub(crate) needs_key: bool,
    pub(crate) dead_letters: DeadLetters,
    pub(crate) delivery_limit: Option<u32>,
    pub(crate) max_unsettled: Option<usize>,
    pub(crate) max_hold: Option<Duration>,
    pub(crate) retention: Option<Duration>,
    /// The source gives up the messages that do not decode, whatever the consumer's settings.
    pub(crate) decodes: bool,
}

impl Terms {
    /// No lease, no delayed retries, no limits, and one fetch at a time, of any size. Dead letters
    /// are [kept](DeadLetters::Kept).
    pub const fn new() -> Self {
        Self {
            lease: None,
            extends_leases: false,
            delays_retries: false,
            retries_in_place: false,
            cumulative_acks: false,
            own_backlog: false,
            max_credit: usize::MAX,
            max_fetches: 1,
            ordered_fetches: false,
            needs_key: false,
            dead_letters: DeadLetters::Kept,
            delivery_limit: None,
            max_unsettled: None,
            max_hold: None,
            retention: None,
            decodes: false,
        }
    }

    /// The broker delivers a message again if it is not settled within this time, which must be
    /// above zero: an ack wait, or a visibility timeout.
    pub const fn lease(mut self, lease: Duration) -> Self {
        self.lease = Some(lease);
        self
    }

    /// Whether [`Source::extend`](crate::pull::Source::extend) is implemented.
    pub const fn extends_leases(mut self, extends: bool) -> Self {
        self.extends_leases = extends;
        self
    }

    /// Whether the broker can wait out [`Settlement::delay`](super::Settlement::delay) itself.
    /// If not, the consumer holds a retry back until it is due, or until shutdown, and the delay
    /// that the source sees is zero.
    pub const fn delays_retries(mut self, delays: bool) -> Self {
        self.delays_retries = delays;
        self
    }

    /// Whether the consumer should retry a failed message itself, from a
    /// [`Source::copy`](crate::pull::Source::copy), as it does for any message with a key. It is
    /// for a broker that cannot deliver one message again, or does not count the attempts.
    pub const fn retries_in_place(mut self, in_place: bool) -> Self {
        self.retries_in_place = in_place;
        self
    }

    /// Whether the broker keeps only a position, so that handing a message back repeats all that
    /// finished after it. A shutdown then finishes every message that is held, if there is time.
    pub const fn cumulative_acks(mut self, cumulative: bool) -> Self {
        self.cumulative_acks = cumulative;
        self
    }

    /// The most messages that one fetch may ask for; at least 1.
    pub const fn max_credit(mut self, messages: usize) -> Self {
        self.max_credit = messages;
        self
    }

    /// The most fetches that may be open at once; at least 1. Overlapping fetches hide the round
    /// trip. A buffer with keys makes one at a time, since two could arrive out of order, unless
    /// the source has [`ordered_fetches`](Self::ordered_fetches).
    pub const fn max_fetches(mut self, fetches: usize) -> Self {
        self.max_fetches = fetches;
        self
    }

    /// Whether [`Source::backlog`](crate::pull::Source::backlog) counts only this consumer's share
    /// of the messages, as with Kafka's partitions. The backlogs of replicas can then be added up.
    /// By default every replica is taken to see the same backlog.
    pub const fn own_backlog(mut self, own: bool) -> Self {
        self.own_backlog = own;
        self
    }

    /// Whether overlapping fetches keep each key's order, as on an SQS FIFO queue. A buffer with
    /// keys may then open [`max_fetches`](Self::max_fetches) of them too.
    pub const fn ordered_fetches(mut self, ordered: bool) -> Self {
        self.ordered_fetches = ordered;
        self
    }

    /// Whether the broker promises an order that only a buffer with a [`key`](crate::Builder::key)
    /// keeps. [`Builder::pull`](crate::Builder::pull) then refuses a buffer that has none.
    pub const fn needs_key(mut self, needs: bool) -> Self {
        self.needs_key = needs;
        self
    }

    /// What the source does with a message that is given up.
    pub const fn dead_letters(mut self, dead_letters: DeadLetters) -> Self {
        self.dead_letters = dead_letters;
        self
    }

    /// The broker delivers a message this many times at most, and then drops it or routes it away;
    /// at least 1. The consumer never releases a message on its last delivery, by a retry or a
    /// hand-back: it holds the message, or dead-letters it.
    pub const fn delivery_limit(mut self, deliveries: u32) -> Self {
        self.delivery_limit = Some(deliveries);
        self
    }

    /// The broker stops delivering while this many messages are unsettled; at least 1. The
    /// consumer keeps its window within that, and says when it is what limits the rate.
    pub const fn max_unsettled(mut self, messages: usize) -> Self {
        self.max_unsettled = Some(messages);
        self
    }

    /// The broker takes a message back this long after its delivery, however often its lease is
    /// extended; above zero. A little before, the consumer hands a waiting message back, a key's
    /// messages in order, or dead-letters it if that would pass the
    /// [`delivery_limit`](Self::delivery_limit).
    pub const fn max_hold(mut self, hold: Duration) -> Self {
        self.max_hold = Some(hold);
        self
    }

    /// The broker deletes a message at this age, handled or not; above zero. The consumer
    /// dead-letters a failing message a little before, and reports a backlog that nears this age.
    pub const fn retention(mut self, age: Duration) -> Self {
        self.retention = Some(age);
        self
    }

    /// Refuses a consumer that is asked to give messages up and has nowhere to put them. `settings`
    /// are those that would ask it, each with whether it is set.
    pub(crate) fn check_place_for(&self, settings: &[(&str, bool)]) -> Result<(), ConfigError> {
        let decoded = [("Decoded", self.decodes)];
        let asking = decoded.iter().chain(settings).find(|(_, is_set)| *is_set);
        let (Some((setting, _)), DeadLetters::Nowhere) = (asking, self.dead_letters) else {
            return Ok(());
        };
        let valid = format!(
            "chosen, since `{setting}` gives messages up and the source has no place for them: call \
             `keep_dead_letters()` or `dead_letter(place)` on the source to keep them, or \
             `discard_dead_letters()` to lose them"
        );
        Err(ConfigError::new("dead_letters", format_args!("unset"), valid))
    }

    /// Refuses a buffer that would break the order which the broker promises.
    pub(crate) fn check_key(&self, has_key: bool) -> Result<(), ConfigError> {
        if self.needs_key && !has_key {
            let valid = "set, since the source's messages have an order that only a key keeps";
            return Err(ConfigError::new("key", format_args!("unset"), valid));
        }
        Ok(())
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        let times =
            [("lease", self.lease), ("max_hold", self.max_hold), ("retention", self.retention)];
        if let Some((name, _)) = times.iter().find(|(_, time)| *time == Some(Duration::ZERO)) {
            return Err(ConfigError::new(*name, Duration::ZERO, "above zero"));
        }
        let counts = [
            ("max_credit", self.max_credit == 0),
            ("max_fetches", self.max_fetches == 0),
            ("delivery_limit", self.delivery_limit == Some(0)),
            ("max_unsettled", self.max_unsettled == Some(0)),
        ];
        if let Some((name, _)) = counts.iter().find(|(_, is_zero)| *is_zero) {
            return Err(ConfigError::new(*name, 0, "at least 1"));
        }
        Ok(())
    }
}

impl Default for Terms {
    fn default() -> Self {
        Self::new()
    }
}
