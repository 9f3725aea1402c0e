//! How many messages of the assigned partitions have yet to be taken. The client's questions
//! block, so they have a thread of their own.

use std::time::Duration;

use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};

use super::callbacks::Client;
use super::start::Start;

const EVERY: Duration = Duration::from_secs(1);
/// Short, since a shutdown waits for a question that is open.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);

/// Measures until the source closes.
pub(super) fn watch(client: &Client) {
    let group = &client.context().group;
    let mut state = group.state.lock();
    while group.closed.wait_while_for(&mut state, |state| !state.closing, EVERY).timed_out() {
        let had_joined = state.was_assigned;
        drop(state);
        let backlog = measure(client).ok();
        state = group.state.lock();
        state.backlog = backlog.filter(|_| had_joined);
    }
}

fn measure(client: &Client) -> KafkaResult<u64> {
    // A partition has a position only once a message has been read from it.
    let mut next = client.position()?;
    // Counted now, since what is read while the broker answers would otherwise count twice.
    let waiting = client.context().group.state.lock().partitions.waiting() as u64;
    if next.count() == 0 {
        return Ok(waiting);
    }
    fill_in(&mut next, |unknown| client.committed_offsets(unknown, PATIENCE))?;
    if client.context().start == Start::Beginning {
        fill_in(&mut next, |unknown| look_up(client, unknown, Offset::Beginning))?;
    }
    let ends = look_up(client, next.clone(), Offset::End)?.to_topic_map();
    let gaps = next.to_topic_map().into_iter().map(|(id, next)| match (next, ends.get(&id)) {
        (Offset::Offset(next), Some(Offset::Offset(end))) => (end - next).max(0).cast_unsigned(),
        _ => 0,
    });
    Ok(gaps.sum::<u64>() + waiting)
}

/// Asks for the offsets that the list does not have.
fn fill_in(
    list: &mut TopicPartitionList,
    ask: impl FnOnce(TopicPartitionList) -> KafkaResult<TopicPartitionList>,
) -> KafkaResult<()> {
    let mut unknown = TopicPartitionList::new();
    for element in list.elements() {
        if !matches!(element.offset(), Offset::Offset(_)) {
            unknown.add_partition(element.topic(), element.partition());
        }
    }
    if unknown.count() > 0 {
        for found in ask(unknown)?.elements() {
            list.set_partition_offset(found.topic(), found.partition(), found.offset())?;
        }
    }
    Ok(())
}

/// The protocol takes the beginning and the end as special times, for many partitions at once.
pub(super) fn look_up(
    client: &Client,
    mut list: TopicPartitionList,
    edge: Offset,
) -> KafkaResult<TopicPartitionList> {
    list.set_all_offsets(edge)?;
    client.offsets_for_times(list, PATIENCE)
}
