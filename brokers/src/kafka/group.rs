//! What the source shares with its threads.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use pushpace::pull::{Notice, SourceError};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use tokio::sync::Notify;

use super::context::Context;
use super::pace::Pace;
use super::partitions::Partitions;
use super::record::Receipt;
use super::refusals::Refusals;
use super::settings::Settings;

/// The broker's default `offset.metadata.max.bytes`.
const METADATA_LIMIT: usize = 4096;
/// Commits that have kept the source from taking messages for this long are reported.
const REPORT_AFTER: Duration = Duration::from_secs(10);

pub(super) struct Group {
    pub(super) settings: Settings,
    pub(super) context: Context,
    pub(super) state: Mutex<State>,
    /// Held for the whole of a commit, so that none is overtaken, or outlives its assignment. It
    /// guards how much metadata the broker takes.
    pub(super) committing: Mutex<usize>,
    /// Wakes the polling thread: messages were taken or finished, or the source is closing.
    pub(super) changed: Condvar,
    /// Wakes the thread that commits.
    pub(super) commit_due: Condvar,
    /// Wakes whatever else waits.
    pub(super) closed: Condvar,
    /// Wakes the fetch.
    pub(super) readable: Notify,
}

pub(super) struct State {
    pub(super) partitions: Partitions,
    pub(super) pace: Pace,
    pub(super) refusals: Refusals,
    /// For the next fetch to return.
    pub(super) error: Option<SourceError>,
    pub(super) notices: Vec<Notice>,
    /// `None` for a partition that has gone since the lags were last told.
    commit_lags: BTreeMap<String, Option<u64>>,
    was_stall_reported: bool,
    pub(super) backlog: Option<u64>,
    /// Partitions whose position no longer existed, with that position.
    pub(super) resets: Vec<(String, i32, i64)>,
    /// A broker has said that it does not know a topic.
    pub(super) doubts_topics: bool,
    pub(super) was_assigned: bool,
    pub(super) closing: bool,
}

impl State {
    pub(super) fn set_commit_lags(&mut self, lags: impl IntoIterator<Item = (String, u64)>) {
        self.commit_lags.values_mut().for_each(|lag| *lag = None);
        self.commit_lags.extend(lags.into_iter().map(|(partition, lag)| (partition, Some(lag))));
    }

    pub(super) fn take_notices(&mut self, now: Instant) -> Vec<Notice> {
        let mut notices = std::mem::take(&mut self.notices);
        for (topic, id, (offset, span)) in self.partitions.ask(|it| it.long_pause(now)) {
            notices.push(Notice::warning(format!(
                "the partition {topic}/{id} is paused, because {topic}/{id}@{offset} is unfinished \
                 and {span} messages have been taken from there on"
            )));
        }
        let is_stalled = !self.pace.has_room(now) && self.pace.unconfirmed_for(now) >= REPORT_AFTER;
        if !std::mem::replace(&mut self.was_stall_reported, is_stalled) && is_stalled {
            notices.push(Notice::warning(format!(
                "no more messages are taken, because Kafka has confirmed no commit for \
                 {REPORT_AFTER:?}: the group is rebalancing, or its coordinator is away"
            )));
        }
        if self.closing {
            self.set_commit_lags([]);
        }
        self.commit_lags.retain(|partition, lag| {
            notices.push(Notice::commit_lag(partition, *lag));
            lag.is_some()
        });
        notices
    }
}

impl Group {
    pub(super) fn new(settings: Settings, context: Context) -> Self {
        let state = State {
            partitions: Partitions::default(),
            pace: Pace::new(settings.commit_interval, Instant::now()),
            refusals: Refusals::default(),
            error: None,
            notices: Vec::new(),
            commit_lags: BTreeMap::new(),
            was_stall_reported: false,
            backlog: None,
            resets: Vec::new(),
            doubts_topics: false,
            was_assigned: false,
            closing: false,
        };
        Self {
            settings,
            context,
            state: Mutex::new(state),
            committing: Mutex::new(METADATA_LIMIT),
            changed: Condvar::new(),
            commit_due: Condvar::new(),
            closed: Condvar::new(),
            readable: Notify::new(),
        }
    }

    pub(super) fn close(&self) {
        self.state.lock().closing = true;
        for waiting in [&self.changed, &self.commit_due, &self.closed] {
            waiting.notify_all();
        }
    }

    /// Returns whether the source is still open afterwards.
    pub(super) fn sleep(&self, time: Duration) -> bool {
        let mut state = self.state.lock();
        self.closed.wait_while_for(&mut state, |state| !state.closing, time);
        !state.closing
    }

    pub(super) fn report(&self, error: SourceError) {
        let mut state = self.state.lock();
        if !state.error.as_ref().is_some_and(SourceError::is_fatal) {
            state.error = Some(error);
        }
        self.readable.notify_one();
    }

    /// Passes an error of the client on to the consumer, as fatal if no waiting will mend it.
    pub(super) fn judge(&self, error: KafkaError, reason: &str) {
        let mut state = self.state.lock();
        state.doubts_topics |= matches!(
            error.rdkafka_error_code(),
            Some(RDKafkaErrorCode::UnknownTopicOrPartition | RDKafkaErrorCode::UnknownPartition)
        );
        let is_lasting = state.refusals.is_lasting(&error, reason, Instant::now());
        drop(state);
        self.report(if is_lasting {
            let text = format!("cannot consume {:?}: {error}: {reason}", self.settings.topics);
            SourceError::fatal(text.trim_end_matches([':', ' ']))
        } else {
            SourceError::transient(error)
        });
    }

    pub(super) fn notify(&self, notice: Notice) {
        self.state.lock().notices.push(notice);
    }

    pub(super) fn finish<'a>(&self, receipts: impl IntoIterator<Item = &'a Receipt>) {
        let mut state = self.state.lock();
        let due = state.pace.next_commit();
        let count = receipts.into_iter().filter(|receipt| state.partitions.finish(receipt)).count();
        state.pace.finish(count);
        if state.pace.next_commit() < due {
            self.commit_due.notify_all();
        }
        drop(state);
        self.changed.notify_all();
        // A partition that was at its bound may have room now.
        self.readable.notify_one();
    }
}
