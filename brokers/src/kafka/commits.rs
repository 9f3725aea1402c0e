//! The commits. The client's automatic ones would send only a higher offset and never new metadata,
//! and only a call that blocks tells whether a commit has arrived. So they have a thread of their own.

use std::thread;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{Offset, TopicPartitionList};

use super::group::Group;
use super::pace::RETRY_AFTER;

pub(super) fn keep_up(client: &BaseConsumer<impl ConsumerContext>, group: &Group) {
    loop {
        let mut state = group.state.lock();
        while let due = state.pace.next_commit()
            && due > Instant::now()
            && !state.closing
        {
            group.commit_due.wait_until(&mut state, due);
        }
        if state.closing {
            return;
        }
        drop(state);
        match send(client, group) {
            Err(error) if !is_routine(&error) => group.judge(error, ""),
            _ => {}
        }
    }
}

/// For the last commit of an assignment, without which finished messages would come again.
pub(super) fn insist(
    client: &BaseConsumer<impl ConsumerContext>,
    group: &Group,
    patience: Duration,
) -> KafkaResult<()> {
    let began = Instant::now();
    loop {
        match send(client, group) {
            Err(_) if began.elapsed() < patience && !client.assignment_lost() => {
                thread::sleep(RETRY_AFTER);
            }
            result => return result,
        }
    }
}

/// Commits what has changed, and waits for the answer.
pub(super) fn send(client: &BaseConsumer<impl ConsumerContext>, group: &Group) -> KafkaResult<()> {
    let mut metadata_limit = group.committing.lock();
    let mut state = group.state.lock();
    let commits = state.partitions.ask(|partition| partition.commit(*metadata_limit));
    if commits.is_empty() {
        state.pace.skip(Instant::now());
        group.readable.notify_one();
        return Ok(());
    }
    let covered = state.pace.send(Instant::now());
    drop(state);

    // The commit would go without a member's id, for which the broker fences a static member.
    if client.assignment_lost() {
        return Err(KafkaError::ConsumerCommit(RDKafkaErrorCode::AssignmentLost));
    }
    let mut list = TopicPartitionList::new();
    for (topic, id, commit) in &commits {
        let mut element = list.add_partition(topic, *id);
        element.set_offset(Offset::Offset(commit.offset))?;
        if !commit.metadata.is_empty() {
            element.set_metadata(&commit.metadata);
        }
    }
    client.commit(&list, CommitMode::Sync).inspect_err(|error| {
        if error.rdkafka_error_code() == Some(RDKafkaErrorCode::OffsetMetadataTooLarge) {
            let lengths = commits.iter().map(|(.., commit)| commit.metadata.len());
            *metadata_limit = lengths.max().unwrap_or(0) / 2;
        }
    })?;

    let mut state = group.state.lock();
    for (topic, id, commit) in &commits {
        state.partitions.get(topic, *id).into_iter().for_each(|it| it.confirm(commit));
    }
    state.pace.confirm(Instant::now(), covered);
    group.readable.notify_one();
    Ok(())
}

/// Refusals that the next commit mends, such as those in the course of a rebalance.
fn is_routine(error: &KafkaError) -> bool {
    use RDKafkaErrorCode::*;
    matches!(
        error.rdkafka_error_code(),
        Some(RebalanceInProgress | IllegalGeneration | StaleMemberEpoch | OffsetMetadataTooLarge)
    )
}
