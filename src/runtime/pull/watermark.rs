//! The offset that is safe to commit when a partition's messages finish out of order.
//!
//! Invariant: every tracked offset below the position is finished.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::ConfigError;

/// The commit position of one partition of a log, such as Kafka's or Kinesis's.
///
/// A log keeps one number for each consumer, so committing a message commits all before it.
/// [`track`](Self::track) each message as it is read and [`finish`](Self::finish) it in any
/// order: the [`position`](Self::position) never passes an unfinished one. Offsets may have gaps.
///
/// The *span* counts the messages from the oldest unfinished one on, which a crash would repeat.
/// It is bounded, so that one stuck message stops the partition's intake in the end.
///
/// ```
/// use pushpace::pull::Watermark;
///
/// let mut watermark = Watermark::new(1000)?;
/// let slow = watermark.track(10)?;
/// let fast = watermark.track(14)?;
///
/// watermark.finish(&fast);
/// assert_eq!(watermark.position(), Some(10));
/// watermark.finish(&slow);
/// assert_eq!(watermark.position(), Some(15));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Watermark {
    max_span: usize,
    /// Each unfinished offset, with the number of messages tracked before it.
    unfinished: BTreeMap<u64, u64>,
    tracked: u64,
    /// One past the last offset tracked.
    end: Option<u64>,
    /// Shared with the tickets issued since the last revocation, which it also identifies.
    revoked: Arc<AtomicBool>,
}

impl Watermark {
    /// A watermark whose span is at most `max_span` messages.
    ///
    /// # Errors
    ///
    /// If `max_span` is zero.
    pub fn new(max_span: usize) -> Result<Self, ConfigError> {
        if max_span == 0 {
            return Err(ConfigError::new("max_span", max_span, "at least 1"));
        }
        Ok(Self::empty(max_span))
    }

    fn empty(max_span: usize) -> Self {
        Self {
            max_span,
            unfinished: BTreeMap::new(),
            tracked: 0,
            end: None,
            revoked: Arc::default(),
        }
    }

    /// Notes that the message at `offset` was read, and holds the position there until it is
    /// finished. Dropping the ticket does not finish it.
    ///
    /// # Errors
    ///
    /// If the span is at its bound, or `offset` is not above the last one. Nothing changes then.
    pub fn track(&mut self, offset: u64) -> Result<Ticket, TrackError> {
        let end = offset
            .checked_add(1)
            .filter(|&end| Some(end) > self.end)
            .ok_or(TrackError::OutOfOrder)?;
        if self.span() >= self.max_span {
            return Err(TrackError::Full);
        }
        self.unfinished.insert(offset, self.tracked);
        self.tracked += 1;
        self.end = Some(end);
        Ok(Ticket { offset, revoked: Arc::clone(&self.revoked) })
    }

    /// Marks a message as done. Returns `false`, and changes nothing, if its ticket was finished
    /// before, was revoked or comes from another watermark.
    pub fn finish(&mut self, ticket: &Ticket) -> bool {
        Arc::ptr_eq(&ticket.revoked, &self.revoked)
            && self.unfinished.remove(&ticket.offset).is_some()
    }

    /// The offset to commit, which is the next to read after a restart: that of the oldest
    /// unfinished message, or else one past the last. `None` until a message is tracked.
    pub fn position(&self) -> Option<u64> {
        self.unfinished.keys().next().copied().or(self.end)
    }

    /// The number of messages tracked from the oldest unfinished one on, finished or not.
    pub fn span(&self) -> usize {
        self.unfinished
            .values()
            .next()
            .map_or(0, |before| usize::try_from(self.tracked - before).unwrap_or(usize::MAX))
    }

    /// Gives the partition up, and returns the last position to commit.
    ///
    /// Every ticket is revoked, so that work which ends late cannot move the position of the
    /// partition's next assignment. The watermark starts afresh, at any offset. Dropping a
    /// watermark revokes its tickets too.
    pub fn revoke(&mut self) -> Option<u64> {
        std::mem::replace(self, Self::empty(self.max_span)).position()
    }
}

impl Drop for Watermark {
    fn drop(&mut self) {
        self.revoked.store(true, Ordering::Relaxed);
    }
}

/// A message's place in a [`Watermark`].
#[derive(Clone, Debug)]
pub struct Ticket {
    offset: u64,
    revoked: Arc<AtomicBool>,
}

impl Ticket {
    /// The message's offset.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Whether the partition was given up. If so its next owner reads the message again, and
    /// starting it here would be duplicate work.
    pub fn is_revoked(&self) -> bool {
        self.revoked.load(Ordering::Relaxed)
    }
}

/// Why a [`Watermark`] did not track a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TrackError {
    /// The span is at its bound. Offer the message again once the oldest has finished.
    Full,
    /// The offset is not above the last one, as when the log was rewound, or is `u64::MAX`.
    OutOfOrder,
}

impl Display for TrackError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full => "too many messages follow the oldest unfinished one",
            Self::OutOfOrder => "an offset must be above the last one and below `u64::MAX`",
        })
    }
}

impl std::error::Error for TrackError {}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_span_of_zero_is_refused() {
        assert_eq!(Watermark::new(0).unwrap_err().setting(), "max_span");
    }

    #[test]
    fn the_span_counts_messages_and_not_offsets() {
        let mut watermark = Watermark::new(2).unwrap();
        let stuck = watermark.track(0).unwrap();
        let later = watermark.track(1_000_000).unwrap();
        watermark.finish(&later);
        assert_eq!(watermark.track(1_000_001).unwrap_err(), TrackError::Full);

        watermark.finish(&stuck);
        assert_eq!(watermark.span(), 0);
        assert_eq!(watermark.track(1_000_001).unwrap().offset(), 1_000_001);
    }

    #[test]
    fn offsets_must_rise_and_leave_room_for_a_position() {
        let mut watermark = Watermark::new(usize::MAX).unwrap();
        let ticket = watermark.track(5).unwrap();
        watermark.finish(&ticket);
        for offset in [0, 5, u64::MAX] {
            assert_eq!(watermark.track(offset).unwrap_err(), TrackError::OutOfOrder);
        }
        assert_eq!(watermark.position(), Some(6));
    }

    #[test]
    fn a_revoked_ticket_does_not_finish_the_same_offset_read_again() {
        let mut watermark = Watermark::new(8).unwrap();
        let old = watermark.track(3).unwrap();
        assert_eq!(watermark.revoke(), Some(3));
        assert_eq!(watermark.position(), None);

        let new = watermark.track(3).unwrap();
        assert!(old.is_revoked() && !new.is_revoked());
        assert!(!watermark.finish(&old));
        assert_eq!(watermark.position(), Some(3));
    }

    #[test]
    fn a_ticket_belongs_to_its_own_watermark() {
        let (mut one, mut other) = (Watermark::new(8).unwrap(), Watermark::new(8).unwrap());
        let ticket = one.track(0).unwrap();
        other.track(0).unwrap();
        assert!(!other.finish(&ticket));

        drop(one);
        assert!(ticket.is_revoked());
    }

    #[derive(Clone, Debug)]
    enum Step {
        Track { gap: u64 },
        Finish(Index),
        Revoke,
    }

    fn step() -> impl Strategy<Value = Step> {
        prop_oneof![
            10 => (0..3u64).prop_map(|gap| Step::Track { gap }),
            20 => any::<Index>().prop_map(Step::Finish),
            1 => Just(Step::Revoke),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn agrees_with_a_list_of_every_message(
            max_span in 1..10usize,
            steps in prop::collection::vec(step(), 0..150),
        ) {
            let mut watermark = Watermark::new(max_span).unwrap();
            let mut list: Vec<(Ticket, bool)> = Vec::new();
            let mut revoked = Vec::new();
            let mut next = 0;
            let span = |list: &[(Ticket, bool)]| list.iter().skip_while(|(_, done)| *done).count();

            for step in steps {
                match step {
                    Step::Track { gap } => {
                        let tracked = watermark.track(next + gap);
                        prop_assert_eq!(tracked.is_ok(), span(&list) < max_span);
                        if let Ok(ticket) = tracked {
                            next = ticket.offset() + 1;
                            list.push((ticket, false));
                        }
                    }
                    Step::Finish(_) if list.is_empty() => {}
                    Step::Finish(index) => {
                        let (ticket, done) = index.get_mut(&mut list);
                        prop_assert_eq!(watermark.finish(ticket), !*done);
                        *done = true;
                    }
                    Step::Revoke => {
                        next = watermark.revoke().unwrap_or(next);
                        revoked.extend(list.drain(..).map(|(ticket, _)| ticket));
                    }
                }

                for ticket in &revoked {
                    prop_assert!(ticket.is_revoked() && !watermark.finish(ticket));
                }
                let oldest = list.iter().find(|(_, done)| !done).map(|(t, _)| t.offset());
                let end = list.last().map(|(ticket, _)| ticket.offset() + 1);
                prop_assert_eq!(watermark.position(), oldest.or(end));
                prop_assert_eq!(watermark.span(), span(&list));
            }
        }
    }
}
