//! Taking partitions over from the group, and giving them back.

use std::collections::BTreeSet;
use std::time::Duration;

use pushpace::pull::SourceError;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};

use super::commits;
use super::group::{Group, State};
use super::offsets::{PATIENCE, look_up, offset_in};
use super::progress::Progress;
use super::settings::Start;

const RETRY_AFTER: Duration = Duration::from_millis(250);
/// How long a rebalance waits for the messages that have been taken, and then for their commit.
const LONGEST_HANDOVER: Duration = Duration::from_secs(5);

/// Begins to track these partitions, from the group's commits.
///
/// Under `latest`, the client would start a partition without a commit at whatever is the end at
/// each assignment, and so lose what came since the last one. So that end is written into the list,
/// and committed at once.
pub(super) fn take_over(
    client: &BaseConsumer<impl ConsumerContext>,
    group: &Group,
    list: &TopicPartitionList,
) {
    let (commits, ends) = loop {
        match find_starts(client, group, list) {
            Ok(starts) => break starts,
            Err(error) => group.judge(error, ""),
        }
        // The client may not know a new partition yet, and would not ask again for minutes.
        let elements = list.elements();
        for topic in BTreeSet::from_iter(elements.iter().map(|element| element.topic())) {
            if !group.state.lock().closing {
                client.fetch_metadata(Some(topic), PATIENCE).ok();
            }
        }
        if !group.sleep(RETRY_AFTER) {
            return;
        }
    };
    let mut state = group.state.lock();
    state.was_assigned = true;
    state.refusals.note_answer();
    for commit in commits.elements() {
        let (topic, id) = (commit.topic(), commit.partition());
        let progress = match commit.offset() {
            Offset::Offset(offset) => Some(Progress::of_commit(offset, commit.metadata())),
            _ => None,
        };
        let partition = state.partitions.add(topic, id, progress);
        if let (Some(end), Some(mut own)) =
            (offset_in(&ends, topic, id), list.find_partition(topic, id))
        {
            partition.start_at(end);
            own.set_offset(Offset::Offset(end)).expect("it came from such a list");
        }
    }
    drop(state);
    if ends.count() > 0 {
        // If this fails, the thread that commits tries again.
        commits::send(client, group).ok();
    }
}

/// The group's commits, and the ends of the partitions that are to start there.
fn find_starts(
    client: &BaseConsumer<impl ConsumerContext>,
    group: &Group,
    list: &TopicPartitionList,
) -> KafkaResult<(TopicPartitionList, TopicPartitionList)> {
    if list.count() == 0 {
        return Ok((list.clone(), list.clone()));
    }
    let commits = client.committed_offsets(list.clone(), PATIENCE)?;
    let elements = commits.elements();
    elements.iter().try_for_each(|element| element.error())?;
    let new = (elements.iter().filter(|_| group.settings.start == Start::End))
        .filter(|element| !matches!(element.offset(), Offset::Offset(_)))
        .map(|element| (element.topic(), element.partition()));
    let ends = look_up(client, new, Offset::End)?;
    Ok((commits, ends))
}

/// Lets the messages that were taken finish, if they do so soon, and commits, so that the next
/// owner does not repeat them.
pub(super) fn hand_over(
    client: &BaseConsumer<impl ConsumerContext>,
    group: &Group,
    list: &TopicPartitionList,
) {
    let elements = list.elements();
    let leaving = || elements.iter().map(|element| (element.topic(), element.partition()));
    let patience = LONGEST_HANDOVER.min(group.settings.max_poll_interval / 4);
    let mut state = group.state.lock();
    if !client.assignment_lost() {
        for (topic, id) in leaving() {
            state.partitions.get(topic, id).into_iter().for_each(|it| it.discard_waiting());
        }
        let is_busy = |state: &mut State| {
            let is_busy =
                |(topic, id)| state.partitions.get(topic, id).is_some_and(|it| it.is_busy());
            !state.closing && leaving().any(is_busy)
        };
        group.changed.wait_while_for(&mut state, is_busy, patience);
        // A source that is closing has little time left.
        let patience = if state.closing { Duration::ZERO } else { patience };
        drop(state);
        if let Err(error) = commits::insist(client, group, patience) {
            group.judge(error, "");
        }
        state = group.state.lock();
    }
    leaving().for_each(|(topic, id)| state.partitions.remove(topic, id));
    drop(state);
    // A commit that is under way must end before its partitions can come back.
    drop(group.committing.lock());
    // The client remembers a pause beyond the assignment.
    if let Err(error) = client.resume(list) {
        group.report(SourceError::transient(error));
    }
}
