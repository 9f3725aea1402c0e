//! The assigned partitions, whose messages are taken in the order in which they were read.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::Instant;

use rdkafka::Message as _;
use rdkafka::message::OwnedMessage;

use super::partition::{Partition, Remains};
use super::progress::Progress;
use super::record::Receipt;

const DEFAULT_MAX_SPAN: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

pub(super) struct Partitions {
    topics: BTreeMap<String, BTreeMap<i32, Partition>>,
    /// Of those that were taken away before their last commit, in case they come back.
    remains: BTreeMap<(String, i32), Remains>,
    max_span: NonZeroUsize,
    /// Rises with each message read.
    read: u64,
}

impl Default for Partitions {
    fn default() -> Self {
        Self {
            topics: BTreeMap::new(),
            remains: BTreeMap::new(),
            max_span: DEFAULT_MAX_SPAN,
            read: 0,
        }
    }
}

impl Partitions {
    pub(super) fn set_max_span(&mut self, max_span: NonZeroUsize) {
        self.max_span = max_span;
    }

    pub(super) fn add(&mut self, topic: &str, id: i32, commit: Option<Progress>) -> &mut Partition {
        let mut partition = Partition::new(commit, self.max_span);
        if let Some(remains) = self.remains.remove(&(topic.to_owned(), id)) {
            partition.resume(remains);
        }
        let partitions = self.topics.entry(topic.to_owned()).or_default();
        partitions.remove(&id);
        partitions.entry(id).or_insert(partition)
    }

    /// Revokes the receipts of the partition.
    pub(super) fn remove(&mut self, topic: &str, id: i32) {
        let partition = self.topics.get_mut(topic).and_then(|partitions| partitions.remove(&id));
        let remains = partition.and_then(Partition::leave);
        self.remains.extend(remains.map(|remains| ((topic.to_owned(), id), remains)));
    }

    pub(super) fn push(&mut self, message: OwnedMessage) {
        self.read += 1;
        let order = self.read;
        if let Some(partition) = self.get(message.topic(), message.partition()) {
            partition.push(order, message);
        }
    }

    /// Messages that were read and not yet taken.
    pub(super) fn waiting(&self) -> usize {
        self.all().map(Partition::waiting).sum()
    }

    /// Those of them that could be taken now, or soon.
    pub(super) fn available(&self, now: Instant) -> usize {
        self.all().filter(|partition| !partition.is_stuck(now)).map(Partition::waiting).sum()
    }

    pub(super) fn take(&mut self, count: usize) -> Vec<Receipt> {
        let mut open: BTreeMap<u64, &mut Partition> = (self.topics.values_mut())
            .flat_map(BTreeMap::values_mut)
            .filter_map(|partition| Some((partition.next_in_line()?, partition)))
            .collect();
        let mut taken = Vec::new();
        while taken.len() < count
            && let Some((_, partition)) = open.pop_first()
        {
            taken.extend(partition.take());
            open.extend(partition.next_in_line().map(|order| (order, partition)));
        }
        taken
    }

    /// Returns whether the message counts, which it does not if it was revoked.
    pub(super) fn finish(&mut self, receipt: &Receipt) -> bool {
        let partition = self.get(receipt.message.topic(), receipt.message.partition());
        partition.is_some_and(|partition| partition.finish(receipt))
    }

    /// The topic, id and answer of each partition that has one.
    pub(super) fn ask<T>(
        &mut self,
        mut question: impl FnMut(&mut Partition) -> Option<T>,
    ) -> Vec<(String, i32, T)> {
        let mut answers = Vec::new();
        for (topic, partitions) in &mut self.topics {
            for (&id, partition) in partitions {
                answers.extend(question(partition).map(|answer| (topic.clone(), id, answer)));
            }
        }
        answers
    }

    pub(super) fn get(&mut self, topic: &str, id: i32) -> Option<&mut Partition> {
        self.topics.get_mut(topic)?.get_mut(&id)
    }

    fn all(&self) -> impl Iterator<Item = &Partition> {
        self.topics.values().flat_map(BTreeMap::values)
    }
}
