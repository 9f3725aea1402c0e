//! Where a newly assigned partition starts.
//!
//! Left to the client, a partition without a commit starts at whatever is the end at each
//! assignment, and so loses what came since the last one. So that end is committed at once.

use std::collections::BTreeSet;
use std::time::Duration;

use rdkafka::consumer::{CommitMode, Consumer};
use rdkafka::error::KafkaResult;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::backlog::{PATIENCE, look_up};
use super::callbacks::Client;

const RETRY_AFTER: Duration = Duration::from_millis(250);

/// What `auto.offset.reset` says of a partition without a commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Start {
    Beginning,
    End,
    /// At the end too, since that is Kafka's default, but with a warning if that skips anything.
    Unsaid,
    Error,
}

impl Start {
    pub(super) fn of(config: &ClientConfig) -> Self {
        match config.get("auto.offset.reset").or(config.get("topic.auto.offset.reset")) {
            None => Self::Unsaid,
            Some(word) => match &*word.to_lowercase() {
                "earliest" | "smallest" | "beginning" => Self::Beginning,
                "error" => Self::Error,
                _ => Self::End,
            },
        }
    }
}

/// Begins to track these partitions, and writes into the list where those without a commit start.
pub(super) fn take_over(client: &Client, list: &TopicPartitionList) {
    let callbacks = client.context();
    let group = &callbacks.group;
    let (commits, ends) = loop {
        match find_starts(client, list) {
            Ok(starts) => break starts,
            Err(error) => callbacks.report(error),
        }
        // The client may not know a new partition yet, and would not ask again for minutes.
        let elements = list.elements();
        for topic in BTreeSet::from_iter(elements.iter().map(|element| element.topic())) {
            if !group.state.lock().closing {
                client.fetch_metadata(Some(topic), PATIENCE).ok();
            }
        }
        let mut state = group.state.lock();
        group.closed.wait_while_for(&mut state, |state| !state.closing, RETRY_AFTER);
        if state.closing {
            return;
        }
    };
    let is_committed = ends.count() == 0
        || client.commit(&ends, CommitMode::Sync).map_err(|error| callbacks.report(error)).is_ok();

    let mut state = group.state.lock();
    state.was_assigned = true;
    for mut element in list.elements() {
        let (topic, id) = (element.topic().to_owned(), element.partition());
        let end = offset_in(&ends, &topic, id);
        let start = end.or(offset_in(&commits, &topic, id));
        state.partitions.add(&topic, id, start, end.is_some() && !is_committed);
        if let Some(end) = end {
            element.set_offset(Offset::Offset(end)).expect("it came from such a list");
        }
    }
}

/// The group's commits, and the ends of the partitions that are to start there.
fn find_starts(
    client: &Client,
    list: &TopicPartitionList,
) -> KafkaResult<(TopicPartitionList, TopicPartitionList)> {
    let (callbacks, mut new) = (client.context(), TopicPartitionList::new());
    if list.count() == 0 {
        return Ok((list.clone(), new));
    }
    let commits = client.committed_offsets(list.clone(), PATIENCE)?;
    for element in commits.elements() {
        element.error()?;
        let starts_at_end = matches!(callbacks.start, Start::End | Start::Unsaid);
        if starts_at_end && !matches!(element.offset(), Offset::Offset(_)) {
            new.add_partition(element.topic(), element.partition());
        }
    }
    if new.count() == 0 {
        return Ok((commits, new));
    }
    let ends = look_up(client, new.clone(), Offset::End)?;
    ends.elements().iter().try_for_each(|element| element.error())?;
    if callbacks.start == Start::Unsaid {
        let beginnings = look_up(client, new, Offset::Beginning)?;
        let skipped: i64 = (ends.elements().iter())
            .filter_map(|end| {
                let beginning = offset_in(&beginnings, end.topic(), end.partition())?;
                Some(end.offset().to_raw()? - beginning)
            })
            .sum();
        if skipped > 0 {
            callbacks.group.warn(format!(
                "{skipped} messages of {:?} are skipped, because the group has no commit for their \
                 partitions: set auto.offset.reset to earliest to read such messages",
                callbacks.topics
            ));
        }
    }
    Ok((commits, ends))
}

fn offset_in(list: &TopicPartitionList, topic: &str, id: i32) -> Option<i64> {
    match list.find_partition(topic, id)?.offset() {
        Offset::Offset(offset) => Some(offset),
        _ => None,
    }
}
