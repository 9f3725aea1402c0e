//! Questions about offsets. They block until the broker answers.

use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};

/// Short, since a shutdown waits for a question that is open.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);

/// The protocol takes the beginning and the end as special times, for many partitions at once.
pub(super) fn look_up<'a>(
    client: &BaseConsumer<impl ConsumerContext>,
    partitions: impl IntoIterator<Item = (&'a str, i32)>,
    edge: Offset,
) -> KafkaResult<TopicPartitionList> {
    let list = TopicPartitionList::from_iter(
        partitions.into_iter().map(|(topic, id)| (topic.to_owned(), id, edge)),
    );
    if list.count() == 0 {
        return Ok(list);
    }
    let list = client.offsets_for_times(list, PATIENCE)?;
    list.elements().iter().try_for_each(|element| element.error())?;
    Ok(list)
}

pub(super) fn offset_in(list: &TopicPartitionList, topic: &str, id: i32) -> Option<i64> {
    match list.find_partition(topic, id)?.offset() {
        Offset::Offset(offset) => Some(offset),
        _ => None,
    }
}
