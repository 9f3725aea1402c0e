//! What the polling thread and the source share, and what happens to it in a rebalance.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use pushpace::pull::SourceError;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext, Rebalance};
use rdkafka::error::KafkaResult;
use rdkafka::{ClientContext, Offset, TopicPartitionList};
use tokio::sync::Notify;

use super::partitions::Partitions;

pub(super) type Client = BaseConsumer<Callbacks>;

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
    pub(super) error: Option<SourceError>,
    pub(super) backlog: Option<u64>,
    pub(super) was_assigned: bool,
    pub(super) closing: bool,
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

    /// Gives the client the positions that have moved. It commits them in its own time.
    pub(super) fn store_positions(&self, client: &Client) -> KafkaResult<()> {
        let mut list = TopicPartitionList::new();
        for (topic, partition, position) in self.state.lock().partitions.moved_positions() {
            list.add_partition_offset(&topic, partition, Offset::Offset(position))?;
        }
        if list.count() == 0 { Ok(()) } else { client.store_offsets(&list) }
    }

    /// Lets the messages that were taken finish, if they do so soon, so that the next owner does
    /// not repeat them. The client commits what is stored as it gives the partitions up.
    fn hand_over(&self, client: &Client, list: &TopicPartitionList) {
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

/// The client calls these from `poll`, so on the polling thread.
pub(super) struct Callbacks(pub(super) Arc<Group>);

impl ClientContext for Callbacks {}

impl ConsumerContext for Callbacks {
    fn pre_rebalance(&self, client: &Client, rebalance: &Rebalance<'_>) {
        match rebalance {
            Rebalance::Assign(list) => {
                let mut state = self.0.state.lock();
                state.was_assigned = true;
                for element in list.elements() {
                    state.partitions.add(element.topic(), element.partition());
                }
            }
            Rebalance::Revoke(list) => self.0.hand_over(client, list),
            Rebalance::Error(error) => self.0.report(SourceError::transient(error.clone())),
        }
    }

    fn commit_callback(&self, result: KafkaResult<()>, _offsets: &TopicPartitionList) {
        if let Err(error) = super::poller::unless_nothing_to_commit(result) {
            self.0.report(SourceError::transient(error));
        }
    }
}
