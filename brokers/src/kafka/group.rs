//! What the polling thread and the source share, and what happens to it in a rebalance.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use pushpace::pull::SourceError;
use rdkafka::consumer::{CommitMode, Consumer};
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};
use tokio::sync::Notify;

use super::Receipt;
use super::callbacks::Client;
use super::partitions::Partitions;

pub(super) struct Group {
    pub(super) state: Mutex<State>,
    /// Wakes the polling thread: messages were taken or finished, or the source is closing.
    pub(super) changed: Condvar,
    /// Wakes the thread that measures the backlog.
    pub(super) closed: Condvar,
    /// Wakes the fetch.
    pub(super) readable: Notify,
    /// How long a rebalance waits for the messages that have been taken.
    handover: Duration,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) partitions: Partitions,
    /// For the next fetch to return.
    error: Option<SourceError>,
    /// The same, for what is said only once and must not give way to a later error.
    warnings: Vec<String>,
    pub(super) backlog: Option<u64>,
    pub(super) was_assigned: bool,
    pub(super) closing: bool,
}

impl State {
    pub(super) fn take_error(&mut self) -> Option<SourceError> {
        if self.warnings.is_empty() || self.error.as_ref().is_some_and(SourceError::is_fatal) {
            return self.error.take();
        }
        Some(SourceError::transient(std::mem::take(&mut self.warnings).join("; ")))
    }

    pub(super) fn take_fatal_error(&mut self) -> Option<SourceError> {
        self.error.take_if(|error| error.is_fatal())
    }
}

impl Group {
    pub(super) fn new(handover: Duration) -> Self {
        Self {
            state: Mutex::default(),
            changed: Condvar::new(),
            closed: Condvar::new(),
            readable: Notify::new(),
            handover,
        }
    }

    pub(super) fn close(&self) {
        self.state.lock().closing = true;
        self.changed.notify_all();
        self.closed.notify_all();
    }

    pub(super) fn report(&self, error: SourceError) {
        let mut state = self.state.lock();
        if !state.error.as_ref().is_some_and(SourceError::is_fatal) {
            state.error = Some(error);
        }
        self.readable.notify_one();
    }

    pub(super) fn warn(&self, warning: String) {
        self.state.lock().warnings.push(warning);
        self.readable.notify_one();
    }

    pub(super) fn finish<'a>(&self, receipts: impl Iterator<Item = &'a Receipt>) {
        let mut state = self.state.lock();
        receipts.for_each(|receipt| state.partitions.finish(receipt));
        drop(state);
        self.changed.notify_all();
        // A partition that was at its bound may have room now.
        self.readable.notify_one();
    }

    /// Gives the client the positions that have moved. It commits them in its own time, but only
    /// those above its last commit, so the others are committed here.
    pub(super) fn store_positions(&self, client: &Client) -> KafkaResult<()> {
        let moved = self.state.lock().partitions.moved_positions();
        if !moved.is_empty() {
            client.store_offsets(&list_of(moved)?)?;
        }
        let forced = self.state.lock().partitions.forced_commits();
        if !forced.is_empty() {
            client.commit(&list_of(forced)?, CommitMode::Sync)?;
            self.state.lock().partitions.confirm_forced_commits();
        }
        Ok(())
    }

    /// Lets the messages that were taken finish, if they do so soon, so that the next owner does
    /// not repeat them. The client commits what is stored as it gives the partitions up.
    pub(super) fn hand_over(&self, client: &Client, list: &TopicPartitionList) {
        let elements = list.elements();
        let leaving = || elements.iter().map(|element| (element.topic(), element.partition()));
        if !client.assignment_lost() {
            let mut state = self.state.lock();
            leaving().for_each(|(topic, id)| state.partitions.discard_waiting(topic, id));
            let is_busy = |state: &mut State| {
                !state.closing && leaving().any(|(topic, id)| state.partitions.is_busy(topic, id))
            };
            self.changed.wait_while_for(&mut state, is_busy, self.handover);
        }
        // The client remembers a pause beyond the assignment.
        if let Err(error) = self.store_positions(client).and(client.resume(list)) {
            self.report(SourceError::transient(error));
        }
        let mut state = self.state.lock();
        leaving().for_each(|(topic, id)| state.partitions.remove(topic, id));
    }
}

fn list_of(positions: Vec<(String, i32, i64)>) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (topic, partition, position) in positions {
        list.add_partition_offset(&topic, partition, Offset::Offset(position))?;
    }
    Ok(list)
}
