//! The assigned partitions: messages read but not yet taken, commit positions, and pauses.
//!
//! Invariant: a partition's messages are tracked in the order read, and none is left out until the
//! partition is given up. So its position never passes a message that has not finished.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroUsize;
use std::sync::Arc;

use pushpace::pull::{TrackError, Watermark};
use rdkafka::Message as _;
use rdkafka::message::OwnedMessage;

use super::Receipt;

const DEFAULT_MAX_SPAN: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

pub(super) struct Partitions {
    topics: BTreeMap<String, BTreeMap<i32, Partition>>,
    max_span: NonZeroUsize,
    /// Rises with each message read, so that the one read first is taken first.
    read: u64,
}

struct Partition {
    watermark: Watermark,
    waiting: VecDeque<(u64, OwnedMessage)>,
    /// Nothing more is taken until the span has fallen to this.
    blocked_until: Option<usize>,
    /// The last position that the client was given, or else where the partition started.
    stored: Option<i64>,
    /// Whether the client would not commit `stored` by itself.
    must_force: bool,
    paused: bool,
}

impl Default for Partitions {
    fn default() -> Self {
        Self { topics: BTreeMap::new(), max_span: DEFAULT_MAX_SPAN, read: 0 }
    }
}

impl Partitions {
    pub(super) fn set_max_span(&mut self, max_span: NonZeroUsize) {
        self.max_span = max_span;
    }

    pub(super) fn add(&mut self, topic: &str, id: i32, start: Option<i64>, must_force: bool) {
        let partition = Partition {
            watermark: Watermark::new(self.max_span.get()).expect("the span is above zero"),
            waiting: VecDeque::new(),
            blocked_until: None,
            stored: start,
            must_force,
            paused: false,
        };
        self.topics.entry(topic.to_owned()).or_default().insert(id, partition);
    }

    /// Revokes the receipts of the partition.
    pub(super) fn remove(&mut self, topic: &str, id: i32) {
        self.topics.get_mut(topic).and_then(|partitions| partitions.remove(&id));
    }

    /// For a partition that is about to be removed, and of which no more will be read.
    pub(super) fn discard_waiting(&mut self, topic: &str, id: i32) {
        self.get(topic, id).into_iter().for_each(|partition| partition.waiting.clear());
    }

    pub(super) fn is_busy(&mut self, topic: &str, id: i32) -> bool {
        self.get(topic, id).is_some_and(|partition| partition.watermark.span() > 0)
    }

    pub(super) fn push(&mut self, message: OwnedMessage) {
        self.read += 1;
        let order = self.read;
        if let Some(partition) = self.get(message.topic(), message.partition()) {
            partition.waiting.push_back((order, message));
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.all().next().is_none()
    }

    /// Messages that were read and not yet taken.
    pub(super) fn waiting(&self) -> usize {
        self.all().map(|partition| partition.waiting.len()).sum()
    }

    /// Those of them that could be taken now.
    pub(super) fn available(&self) -> usize {
        let open = self.all().filter(|partition| partition.blocked_until.is_none());
        open.map(|partition| partition.waiting.len()).sum()
    }

    pub(super) fn take(&mut self, count: usize) -> Vec<Receipt> {
        let max_span = self.max_span.get();
        let mut open: BTreeMap<u64, &mut Partition> = (self.topics.values_mut())
            .flat_map(BTreeMap::values_mut)
            .filter_map(|partition| Some((partition.next_in_line()?, partition)))
            .collect();
        let mut taken = Vec::new();
        while taken.len() < count
            && let Some((_, partition)) = open.pop_first()
        {
            taken.extend(partition.take(max_span));
            open.extend(partition.next_in_line().map(|order| (order, partition)));
        }
        taken
    }

    pub(super) fn finish(&mut self, receipt: &Receipt) {
        if let Some(partition) = self.get(receipt.message.topic(), receipt.message.partition()) {
            partition.watermark.finish(&receipt.ticket);
            partition.blocked_until.take_if(|span| partition.watermark.span() <= *span);
        }
    }

    /// The positions that have moved since the last call.
    pub(super) fn moved_positions(&mut self) -> Vec<(String, i32, i64)> {
        self.changes(|partition| {
            let position = partition.watermark.position()?.try_into().ok()?;
            let before = partition.stored.replace(position);
            partition.must_force |= Some(position) < before;
            (Some(position) != before).then_some(position)
        })
    }

    /// Positions that went back, as after a truncation, and starts that are not yet committed.
    pub(super) fn forced_commits(&mut self) -> Vec<(String, i32, i64)> {
        self.changes(|partition| partition.stored.filter(|_| partition.must_force))
    }

    pub(super) fn confirm_forced_commits(&mut self) {
        let all = self.topics.values_mut().flat_map(BTreeMap::values_mut);
        all.for_each(|partition| partition.must_force = false);
    }

    /// The partitions to pause (true) or resume since the last call. A blocked one is always paused.
    pub(super) fn changed_pauses(&mut self, pause_all: bool) -> Vec<(String, i32, bool)> {
        self.changes(|partition| {
            let paused = pause_all || partition.blocked_until.is_some();
            (std::mem::replace(&mut partition.paused, paused) != paused).then_some(paused)
        })
    }

    fn changes<T>(
        &mut self,
        mut change: impl FnMut(&mut Partition) -> Option<T>,
    ) -> Vec<(String, i32, T)> {
        let mut changes = Vec::new();
        for (topic, partitions) in &mut self.topics {
            for (&id, partition) in partitions {
                changes.extend(change(partition).map(|value| (topic.clone(), id, value)));
            }
        }
        changes
    }

    fn get(&mut self, topic: &str, id: i32) -> Option<&mut Partition> {
        self.topics.get_mut(topic)?.get_mut(&id)
    }

    fn all(&self) -> impl Iterator<Item = &Partition> {
        self.topics.values().flat_map(BTreeMap::values)
    }
}

impl Partition {
    fn next_in_line(&self) -> Option<u64> {
        self.waiting.front().map(|(order, _)| *order).filter(|_| self.blocked_until.is_none())
    }

    fn take(&mut self, max_span: usize) -> Option<Receipt> {
        let offset = self.waiting.front()?.1.offset().max(0).cast_unsigned();
        match self.watermark.track(offset) {
            Ok(ticket) => {
                let (_, message) = self.waiting.pop_front()?;
                return Some(Receipt { message: Arc::new(message), ticket });
            }
            // Resuming a partition is slow, so it waits until there is plenty of room.
            Err(TrackError::Full) => self.blocked_until = Some(max_span / 2),
            // The log was rewound. Start afresh once nothing from before is unfinished.
            Err(_) if self.watermark.span() > 0 => self.blocked_until = Some(0),
            Err(_) => drop(self.watermark.revoke()),
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use rdkafka::Timestamp;

    use super::*;

    fn with(max_span: usize, messages: &[(i32, i64)]) -> Partitions {
        let mut partitions = Partitions::default();
        partitions.set_max_span(max_span.try_into().unwrap());
        (0..2).for_each(|id| partitions.add("t", id, None, false));
        for &(id, offset) in messages {
            let time = Timestamp::NotAvailable;
            partitions.push(OwnedMessage::new(None, None, "t".into(), time, id, offset, None));
        }
        partitions
    }

    fn offsets(receipts: &[Receipt]) -> Vec<i64> {
        receipts.iter().map(|receipt| receipt.message.offset()).collect()
    }

    #[test]
    fn a_partition_at_its_bound_pauses_alone_and_resumes_with_room_to_spare() {
        let mut partitions = with(2, &[(0, 0), (0, 1), (0, 2), (1, 50)]);
        let taken = partitions.take(9);
        assert_eq!(offsets(&taken), [0, 1, 50]);
        assert_eq!(partitions.changed_pauses(false), [("t".into(), 0, true)]);
        assert_eq!((partitions.waiting(), partitions.available()), (1, 0));

        partitions.finish(&taken[1]);
        assert!(partitions.take(9).is_empty());
        partitions.finish(&taken[0]);
        assert_eq!(partitions.moved_positions(), [("t".into(), 0, 2), ("t".into(), 1, 50)]);
        assert_eq!(partitions.changed_pauses(false), [("t".into(), 0, false)]);
        assert_eq!(offsets(&partitions.take(9)), [2]);
    }

    #[test]
    fn a_rewound_log_is_followed_only_after_the_earlier_messages_finish() {
        let mut partitions = with(9, &[(0, 5), (0, 8), (0, 7)]);
        let taken = partitions.take(9);
        assert_eq!(offsets(&taken), [5, 8]);
        taken.iter().for_each(|receipt| partitions.finish(receipt));
        assert_eq!(partitions.moved_positions(), [("t".into(), 0, 9)]);
        assert_eq!(partitions.forced_commits(), []);
        assert_eq!(offsets(&partitions.take(9)), [7]);
        assert_eq!(partitions.moved_positions(), [("t".into(), 0, 7)]);
        assert_eq!(partitions.forced_commits(), [("t".into(), 0, 7)]);
        partitions.confirm_forced_commits();
        assert_eq!(partitions.forced_commits(), []);
    }

    #[test]
    fn work_from_an_earlier_assignment_moves_nothing() {
        let mut partitions = with(9, &[(0, 5)]);
        let old = partitions.take(1).remove(0);
        partitions.remove("t", 0);
        partitions.add("t", 0, None, false);
        partitions.push((*old.message).clone());
        partitions.take(1);
        partitions.finish(&old);
        assert!(old.ticket.is_revoked());
        assert_eq!(partitions.moved_positions(), [("t".into(), 0, 5)]);
    }
}
