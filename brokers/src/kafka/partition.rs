//! One assigned partition: the messages that are read and not yet taken, and what has finished.
//!
//! Invariant: its messages are tracked in the order read, and none is left out until the partition
//! is given up. So an offset counts as finished only if its message has, or if it holds none.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pushpace::pull::Watermark;
use rdkafka::Message as _;
use rdkafka::message::OwnedMessage;

use super::progress::Progress;
use super::record::Receipt;

/// Pausing throws away what the client has fetched. A busy key can fill the span for a moment, so
/// reading stops for this long first.
const PAUSE_AFTER: Duration = Duration::from_millis(200);
/// A pause that lasts this long is reported, and then again at each `REPORT_EVERY`.
const REPORT_AFTER: Duration = Duration::from_secs(10);
const REPORT_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Partition {
    watermark: Watermark,
    max_span: usize,
    /// Each with its place in the order in which all partitions' messages were read.
    waiting: VecDeque<(u64, OwnedMessage)>,
    /// One past the last offset that was taken or skipped.
    next: i64,
    progress: Progress,
    /// Rises whenever the progress changes.
    version: u64,
    committed_version: u64,
    /// The group's offset, or with none that of the first message.
    committed: Option<i64>,
    block: Option<Block>,
    /// Whether its last block outlasted `PAUSE_AFTER`, so that the others need not wait for the next.
    was_stuck: bool,
    is_paused: bool,
}

/// Nothing more is taken until the span has fallen.
struct Block {
    until_span: usize,
    since: Instant,
    report_at: Instant,
}

/// What the group has yet to be told of a partition.
pub(super) struct Commit {
    pub(super) offset: i64,
    pub(super) metadata: String,
    version: u64,
}

/// What had finished, and was not committed, when a partition was taken away.
pub(super) struct Remains {
    committed: i64,
    progress: Progress,
}

impl Partition {
    /// From the group's commit, if it has one.
    pub(super) fn new(commit: Option<Progress>, max_span: NonZeroUsize) -> Self {
        let committed = commit.as_ref().map(Progress::position);
        Self {
            watermark: Watermark::new(max_span.get()).expect("the span is above zero"),
            max_span: max_span.get(),
            waiting: VecDeque::new(),
            next: committed.unwrap_or(0),
            progress: commit.unwrap_or(Progress::at(0)),
            version: 0,
            committed_version: 0,
            committed,
            block: None,
            was_stuck: false,
            is_paused: false,
        }
    }

    /// For a partition without a commit, whose earlier messages are not wanted.
    pub(super) fn start_at(&mut self, offset: i64) {
        self.committed = Some(offset);
        self.pass_gap(offset);
    }

    /// Revokes its receipts.
    pub(super) fn leave(self) -> Option<Remains> {
        let committed = self.committed.filter(|_| self.version != self.committed_version)?;
        Some(Remains { committed, progress: self.progress })
    }

    /// Takes back what had finished here, unless the group's offset has been moved elsewhere since.
    pub(super) fn resume(&mut self, Remains { committed, progress }: Remains) {
        if self.committed.is_some_and(|now| (committed..=progress.position()).contains(&now)) {
            self.progress.include(&progress);
            self.version += 1;
        }
    }

    pub(super) fn push(&mut self, order: u64, message: OwnedMessage) {
        self.committed.get_or_insert(message.offset());
        self.waiting.push_back((order, message));
    }

    /// For a partition that is about to be left, and of which no more will be read.
    pub(super) fn discard_waiting(&mut self) {
        self.waiting.clear();
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// Whether it has been blocked for so long that the reading must go on without it.
    pub(super) fn is_stuck(&self, now: Instant) -> bool {
        self.block.as_ref().is_some_and(|block| self.was_stuck || block.since + PAUSE_AFTER <= now)
    }

    pub(super) fn is_busy(&self) -> bool {
        self.watermark.span() > 0
    }

    pub(super) fn next_in_line(&self) -> Option<u64> {
        self.waiting.front().map(|(order, _)| *order).filter(|_| self.block.is_none())
    }

    /// The next message, unless it has finished before or the partition has to wait.
    pub(super) fn take(&mut self) -> Option<Receipt> {
        let offset = self.waiting.front()?.1.offset();
        if offset < self.next {
            // The log was rewound. Start afresh once nothing from before is unfinished.
            if self.is_busy() {
                return self.block_until(0);
            }
            self.watermark.revoke();
            (self.next, self.progress) = (offset, Progress::at(offset));
            self.version += 1;
        }
        let Ok(ticket) = self.watermark.track(offset.cast_unsigned()) else {
            // Resuming a partition is slow, so it waits until there is plenty of room.
            return self.block_until(self.max_span / 2);
        };
        let (_, message) = self.waiting.pop_front()?;
        self.pass_gap(offset);
        self.next += 1;
        if self.progress.has_finished(offset) {
            self.watermark.finish(&ticket);
            return None;
        }
        Some(Receipt { message: Arc::new(message), ticket })
    }

    /// Compaction, transactions and retention leave offsets that hold no message.
    fn pass_gap(&mut self, offset: i64) {
        if self.next < offset {
            self.progress.finish(self.next..offset);
            (self.next, self.version) = (offset, self.version + 1);
        }
    }

    fn block_until(&mut self, until_span: usize) -> Option<Receipt> {
        let now = Instant::now();
        self.block = Some(Block { until_span, since: now, report_at: now + REPORT_AFTER });
        None
    }

    /// Returns whether the receipt is of this assignment, and was unfinished.
    pub(super) fn finish(&mut self, receipt: &Receipt) -> bool {
        let counts = self.watermark.finish(&receipt.ticket);
        if counts {
            let offset = receipt.message.offset();
            self.progress.finish(offset..offset + 1);
            self.version += 1;
            let ended = self.block.take_if(|block| self.watermark.span() <= block.until_span);
            self.was_stuck = ended.map_or(self.was_stuck, |it| it.since.elapsed() >= PAUSE_AFTER);
        }
        counts
    }

    pub(super) fn commit(&self, metadata_limit: usize) -> Option<Commit> {
        (self.version != self.committed_version).then(|| Commit {
            offset: self.progress.position(),
            metadata: self.progress.metadata(metadata_limit),
            version: self.version,
        })
    }

    pub(super) fn confirm(&mut self, commit: &Commit) {
        (self.committed, self.committed_version) = (Some(commit.offset), commit.version);
    }

    pub(super) fn committed(&self) -> Option<i64> {
        self.committed
    }

    /// How far the reading is past the commit.
    pub(super) fn read_past_commit(&self) -> i64 {
        let read = self.waiting.back().map_or(self.next, |(_, message)| message.offset() + 1);
        self.committed.map_or(0, |committed| read - committed)
    }

    /// Whether to pause (true) or resume it, if that has changed. A stuck one is always paused.
    pub(super) fn changed_pause(&mut self, now: Instant, pause_all: bool) -> Option<bool> {
        let pause = pause_all || self.is_stuck(now);
        (std::mem::replace(&mut self.is_paused, pause) != pause).then_some(pause)
    }

    /// The offset that it waits for and the span, each time that a long pause is to be reported.
    pub(super) fn long_pause(&mut self, now: Instant) -> Option<(i64, usize)> {
        let block = self.block.as_mut().filter(|block| block.report_at <= now)?;
        block.report_at = now + REPORT_EVERY;
        Some((self.progress.position(), self.watermark.span()))
    }
}

#[cfg(test)]
mod tests {
    use rdkafka::Timestamp;

    use super::*;

    fn with(commit: Option<Progress>, max_span: usize, offsets: &[i64]) -> Partition {
        let mut partition = Partition::new(commit, max_span.try_into().unwrap());
        for &offset in offsets {
            let time = Timestamp::NotAvailable;
            partition.push(0, OwnedMessage::new(None, None, "t".into(), time, 0, offset, None));
        }
        partition
    }

    #[track_caller]
    fn take_all(partition: &mut Partition, expected: &[i64]) -> Vec<Receipt> {
        let mut taken = Vec::new();
        while partition.next_in_line().is_some() {
            taken.extend(partition.take());
        }
        assert_eq!(Vec::from_iter(taken.iter().map(|one| one.message.offset())), expected);
        taken
    }

    fn commit(partition: &mut Partition) -> Option<Progress> {
        let commit = partition.commit(4096)?;
        partition.confirm(&commit);
        Some(Progress::of_commit(commit.offset, &commit.metadata))
    }

    #[test]
    fn at_its_bound_it_pauses_and_resumes_with_room_to_spare() {
        let mut partition = with(None, 2, &[0, 1, 2]);
        let start = Instant::now();
        let taken = take_all(&mut partition, &[0, 1]);
        let later = Instant::now() + REPORT_AFTER;
        assert_eq!([start, later].map(|at| partition.changed_pause(at, false)), [None, Some(true)]);
        partition.finish(&taken[1]);
        take_all(&mut partition, &[]);
        assert_eq!([(); 2].map(|()| partition.long_pause(later)), [Some((0, 2)), None]);
        partition.finish(&taken[0]);
        assert_eq!(commit(&mut partition), Some(Progress::at(2)));
        assert_eq!(
            (commit(&mut partition), partition.changed_pause(later, false)),
            (None, Some(false))
        );
        take_all(&mut partition, &[2]);
    }

    #[test]
    fn the_next_owner_skips_what_has_finished_and_keeps_the_bound() {
        let offsets = [5, 6, 9, 10, 11];
        let mut first = with(None, 4, &offsets);
        let taken = take_all(&mut first, &[5, 6, 9, 10]);
        assert!(first.finish(&taken[1]) && first.finish(&taken[3]));
        let mut second = with(commit(&mut first), 4, &offsets);
        assert!(!second.finish(&taken[0]));
        take_all(&mut second, &[5, 9]).iter().for_each(|one| assert!(second.finish(one)));
        assert_eq!(commit(&mut second), Some(Progress::at(11)));
        take_all(&mut second, &[11]);
    }

    #[test]
    fn a_rewound_log_is_followed_only_after_the_earlier_messages_finish() {
        let mut partition = with(None, 9, &[5, 8, 7]);
        take_all(&mut partition, &[5, 8]).iter().for_each(|one| assert!(partition.finish(one)));
        assert_eq!(commit(&mut partition), Some(Progress::at(9)));
        take_all(&mut partition, &[7]);
        assert_eq!(commit(&mut partition), Some(Progress::at(7)));
    }

    #[test]
    fn a_partition_that_comes_back_resumes_unless_the_group_was_rewound() {
        for (start, expected) in [(5, &[6][..]), (4, &[4, 5, 6])] {
            let mut before = with(Some(Progress::at(5)), 9, &[5, 6]);
            let taken = take_all(&mut before, &[5, 6]);
            before.finish(&taken[0]);
            let mut after = with(Some(Progress::at(start)), 9, &Vec::from_iter(start..7));
            after.resume(before.leave().unwrap());
            assert!(taken[1].ticket.is_revoked());
            take_all(&mut after, expected);
        }
    }
}
