//! Reads stretches of a topic, without joining the group or committing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Instant;

use pushpace::pull::SourceError;
use rdkafka::consumer::{Consumer, StreamConsumer};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::message::OwnedMessage;
use rdkafka::producer::Producer;
use rdkafka::{Message as _, Offset, TopicPartitionList};
use tokio::task::spawn_blocking;

use super::cluster::{Cluster, PATIENCE};
use super::context::Context;
use super::refusals::Refusals;
use crate::patience::within;

pub(super) struct Reader {
    client: StreamConsumer<Context>,
    /// The offsets that are left, of each partition that has any.
    unread: BTreeMap<i32, Range<i64>>,
}

impl Reader {
    /// For all that the topic holds now, if it exists.
    pub(super) async fn of_all(
        cluster: &Cluster,
        topic: &str,
    ) -> Result<Option<Self>, SourceError> {
        let Some(count) = cluster.partitions(topic).await? else { return Ok(None) };
        let (producer, name) = (cluster.producer.clone(), topic.to_owned());
        let stretches = spawn_blocking(move || {
            let edges = |id| producer.client().fetch_watermarks(&name, id, PATIENCE);
            (0..count).map(|id| edges(id).map(|(first, end)| (id, first..end))).collect()
        });
        let stretches: KafkaResult<_> = stretches.await.map_err(SourceError::fatal)?;
        Self::of(cluster, topic, stretches.map_err(SourceError::transient)?).map(Some)
    }

    pub(super) fn of(
        cluster: &Cluster,
        topic: &str,
        mut unread: BTreeMap<i32, Range<i64>>,
    ) -> Result<Self, SourceError> {
        unread.retain(|_, offsets| !offsets.is_empty());
        let starts =
            unread.iter().map(|(&id, it)| (topic.to_owned(), id, Offset::Offset(it.start)));
        let context = cluster.context.for_another_client();
        let client: StreamConsumer<_> = cluster
            .settings
            .for_reader()
            .create_with_context(context)
            .map_err(SourceError::fatal)?;
        client.assign(&TopicPartitionList::from_iter(starts)).map_err(SourceError::fatal)?;
        Ok(Self { client, unread })
    }

    pub(super) fn offsets_left(&self) -> u64 {
        self.unread.values().map(|offsets| offsets.end.abs_diff(offsets.start)).sum()
    }

    /// `None` at the end. It may be dropped unfinished and called again.
    pub(super) async fn next(&mut self) -> Result<Option<OwnedMessage>, SourceError> {
        within(PATIENCE, "Kafka", async {
            while !self.unread.is_empty() {
                let message = match self.client.recv().await {
                    Ok(message) => message.detach(),
                    // The last offsets may hold no message.
                    Err(KafkaError::PartitionEOF(id)) => {
                        self.unread.remove(&id);
                        continue;
                    }
                    Err(error) => {
                        let reason = self.client.context().take_error().map(|(_, reason)| reason);
                        let reason = reason.unwrap_or_default();
                        if Refusals::default().is_lasting(&error, &reason, Instant::now()) {
                            return Err(SourceError::fatal(format!("{error}: {reason}")));
                        }
                        continue;
                    }
                };
                let (id, offset) = (message.partition(), message.offset());
                let Some(offsets) = self.unread.get_mut(&id) else { continue };
                let is_wanted = offsets.contains(&offset);
                offsets.start = offsets.start.max(offset + 1);
                if offsets.is_empty() {
                    self.unread.remove(&id);
                }
                if is_wanted {
                    return Ok(Some(message));
                }
            }
            Ok(None)
        })
        .await
    }
}
