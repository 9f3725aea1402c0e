//! What the source asks the brokers each second: the backlog, the commit lags, and what is gone.
//! The client's questions block, so they have a thread of their own.

use std::time::Duration;

use pushpace::pull::{Notice, SourceError};
use rdkafka::Offset;
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaResult, RDKafkaErrorCode};

use super::callbacks::Client;
use super::group::Group;
use super::offsets::{PATIENCE, look_up, offset_in};
use super::settings::Start;

const EVERY: Duration = Duration::from_secs(1);
/// The client reconnects to a broker that has gone silent, and says nothing. So this many failed
/// measurements in a row are reported.
const FAILURES: u32 = 3;
/// A broker that has just restarted may know no topics yet, so one answer is not enough.
const DENIALS: u32 = 10;

/// Runs until the source closes.
pub(super) fn keep_up(client: &Client, group: &Group) {
    let (mut denials, mut failures) = (0, 0_u32);
    while group.sleep(EVERY) {
        let state = group.state.lock();
        let (was_assigned, doubts_topics) = (state.was_assigned, state.doubts_topics);
        drop(state);
        if was_assigned && let Err(error) = measure(client, group) {
            group.state.lock().backlog = None;
            failures += 1;
            if failures.is_multiple_of(FAILURES) {
                let text = format!("Kafka does not tell where the partitions end: {error}");
                group.report(SourceError::transient(text));
            }
        } else {
            failures = 0;
        }
        // What fails here is asked again in the next round.
        count_losses(client, group).ok();
        match doubts_topics.then(|| missing_topic(client, group)) {
            Some(Ok(Some(topic))) if denials >= DENIALS => {
                group.report(SourceError::fatal(format!("the topic {topic:?} does not exist")));
            }
            Some(Ok(Some(_))) => denials += 1,
            Some(Ok(None)) => (denials, group.state.lock().doubts_topics) = (0, false),
            Some(Err(_)) | None => {}
        }
    }
}

fn measure(client: &Client, group: &Group) -> KafkaResult<()> {
    // Unlike the messages' offsets, these pass the markers of transactions.
    let positions = client.position()?;
    // Counted now, since what is read while the broker answers would otherwise count twice.
    let mut state = group.state.lock();
    let mut backlog = state.partitions.waiting() as u64;
    let partitions = state.partitions.ask(|it| Some((it.committed(), it.read_past_commit())));
    drop(state);

    let unread = partitions.iter().filter(|(.., (committed, _))| committed.is_none());
    let beginnings = look_up(client, unread.map(|it| (&*it.0, it.1)), Offset::Beginning)?;
    let ends = look_up(client, partitions.iter().map(|it| (&*it.0, it.1)), Offset::End)?;
    let mut lags = Vec::new();
    for (topic, id, (committed, read)) in partitions {
        // A partition has a position only once a message has been read from it.
        let of = |list| offset_in(list, &topic, id);
        let next = of(&positions).or(committed).or(of(&beginnings));
        let unread = of(&ends).zip(next).map_or(0, |(end, next)| (end - next).max(0));
        backlog += unread.cast_unsigned();
        lags.push((format!("{topic}/{id}"), (unread + read).max(0).cast_unsigned()));
    }
    let mut state = group.state.lock();
    if ends.count() > 0 {
        state.refusals.note_answer();
    }
    state.backlog = Some(backlog);
    state.set_commit_lags(lags);
    Ok(())
}

/// The client goes on from an edge of the log when its position no longer exists.
fn count_losses(client: &Client, group: &Group) -> KafkaResult<()> {
    let resets = group.state.lock().resets.clone();
    let edge = if group.settings.start == Start::End { Offset::End } else { Offset::Beginning };
    for (topic, id, position) in resets {
        let edges = look_up(client, [(&*topic, id)], edge)?;
        if let Some(edge) = offset_in(&edges, &topic, id).filter(|&edge| edge > position) {
            let text = format!(
                "Kafka has deleted {topic}/{id}@{position} before the group read it, and the group \
                 goes on from {edge}"
            );
            group.notify(Notice::lost("retention", (edge - position).cast_unsigned(), text));
        }
        group.state.lock().resets.remove(0);
    }
    Ok(())
}

/// The client says only once that a topic has been deleted, and then waits for it.
fn missing_topic<'a>(client: &Client, group: &'a Group) -> KafkaResult<Option<&'a str>> {
    for topic in group.settings.named_topics() {
        let metadata = client.fetch_metadata(Some(topic), PATIENCE)?;
        let mut errors = metadata.topics().iter().filter_map(|topic| topic.error());
        if errors
            .any(|error| RDKafkaErrorCode::from(error) == RDKafkaErrorCode::UnknownTopicOrPartition)
        {
            return Ok(Some(topic));
        }
    }
    Ok(None)
}
