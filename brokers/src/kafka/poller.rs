//! The thread that polls the client.
//!
//! It reads a little ahead of the consumer, and then waits. The client must be polled to stay in
//! its group, so after a stall it pauses the partitions and polls on. Pausing throws away what the
//! client has fetched, which is why it is not the first resort.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use pushpace::pull::SourceError;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{CommitMode, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{ClientConfig, TopicPartitionList};
use tokio::sync::oneshot;

use super::backlog;
use super::callbacks::{Callbacks, Client, UserContext};
use super::group::Group;
use super::start::Start;

/// The most messages that are read and not yet taken, those of blocked partitions aside.
const READ_AHEAD: usize = 256;
/// How long one poll or wait lasts, and so how soon the thread notices anything else.
const TICK: Duration = Duration::from_millis(20);
const LONGEST_STALL: Duration = Duration::from_secs(2);
const LONGEST_HANDOVER: Duration = Duration::from_secs(5);
/// Under the five seconds that a shutdown gives a source to close.
const LONGEST_COMMITTING: Duration = Duration::from_secs(4);
const RECOMMIT_AFTER: Duration = Duration::from_millis(100);

pub(super) struct Poller {
    client: Client,
    /// How long it goes without polling before it pauses.
    stall: Duration,
}

impl Poller {
    pub(super) fn new(
        config: &ClientConfig,
        topics: &[&str],
        user: Box<dyn UserContext>,
    ) -> KafkaResult<Self> {
        let (mut config, start) = (config.clone(), Start::of(config));
        config.set("enable.auto.offset.store", "false").set("enable.auto.commit", "true");
        config.set("enable.partition.eof", "false");
        // The source finds the start itself, so this applies only when the position no longer
        // exists. The client's default would then skip all that retention has left.
        if start == Start::Unsaid {
            config.set("auto.offset.reset", "earliest");
        }
        // The client logs such a reset as a warning.
        if (config.log_level as i32) < RDKafkaLogLevel::Warning as i32 {
            config.set_log_level(RDKafkaLogLevel::Warning);
        }
        let interval = config.create_native_config()?.get("max.poll.interval.ms")?;
        let interval = Duration::from_millis(interval.trim_end_matches('\0').parse().unwrap_or(0));
        let callbacks = Callbacks {
            group: Arc::new(Group::new(LONGEST_HANDOVER.min(interval / 4))),
            topics: topics.iter().map(|&topic| topic.to_owned()).collect(),
            start,
            user,
            reason: <_>::default(),
        };
        let stall = LONGEST_STALL.min(interval / 4);
        Ok(Self { client: config.create_with_context(callbacks)?, stall })
    }

    pub(super) fn group(&self) -> &Arc<Group> {
        &self.client.context().group
    }

    /// Joins the group, and stays in it until the source closes.
    pub(super) fn spawn(self) -> Result<Running, SourceError> {
        let topics: Vec<_> = self.client.context().topics.iter().map(String::as_str).collect();
        self.client.subscribe(&topics).map_err(SourceError::fatal)?;
        let (report, committed) = oneshot::channel();
        let (member, left) = oneshot::channel();
        let run = move || {
            thread::scope(|scope| {
                let _alarm = Alarm(self.group());
                scope.spawn(|| backlog::watch(&self.client));
                self.poll_until_closed();
                report.send(self.commit_at_close().map_err(SourceError::transient)).ok();
            });
            drop(self);
            member.send(()).ok();
        };
        let thread = thread::Builder::new().name("pushpace-kafka".into());
        thread.spawn(run).map_err(SourceError::fatal)?;
        Ok(Running { committed, left })
    }

    fn poll_until_closed(&self) {
        let group = self.group();
        let (mut polled, mut tended, mut stalled) = (Instant::now(), Instant::now(), false);
        loop {
            let mut state = group.state.lock();
            if state.closing {
                return;
            }
            let available = state.partitions.available();
            let is_full = available >= READ_AHEAD;
            let was_stalled = stalled;
            stalled = match stalled {
                true => available > READ_AHEAD / 2,
                false => is_full && polled.elapsed() >= self.stall,
            };
            // A blocked partition is paused before it can heap up many messages.
            let is_heaping = state.partitions.waiting() > available;
            let is_due = tended.elapsed() >= TICK;
            let pauses = match is_due || is_heaping || stalled || was_stalled {
                true => state.partitions.changed_pauses(stalled),
                false => Vec::new(),
            };
            let waits = is_full && !stalled;
            if waits {
                group.changed.wait_for(&mut state, TICK);
            }
            drop(state);

            let mut result = self.set_pauses(pauses);
            if is_due {
                tended = Instant::now();
                result = result.and(group.store_positions(&self.client));
            }
            if !waits {
                result = result.and(self.poll());
                polled = Instant::now();
            }
            if let Err(error) = result {
                self.client.context().report(error);
            }
        }
    }

    fn poll(&self) -> KafkaResult<()> {
        if let Some(message) = self.client.poll(TICK).transpose()? {
            let message = message.detach();
            self.group().state.lock().partitions.push(message);
            self.group().readable.notify_one();
        }
        Ok(())
    }

    fn set_pauses(&self, changes: Vec<(String, i32, bool)>) -> KafkaResult<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let (mut pause, mut resume) = (TopicPartitionList::new(), TopicPartitionList::new());
        for (topic, id, paused) in changes {
            if paused { &mut pause } else { &mut resume }.add_partition(&topic, id);
        }
        self.client.pause(&pause).and(self.client.resume(&resume))
    }

    /// The client does not repeat a commit that was cut off, as when a late answer to another
    /// request makes it drop the connection. Without this one, finished messages would come again.
    fn commit_at_close(&self) -> KafkaResult<()> {
        let began = Instant::now();
        loop {
            match self.commit() {
                Err(_) if began.elapsed() < LONGEST_COMMITTING => thread::sleep(RECOMMIT_AFTER),
                result => return result,
            }
        }
    }

    fn commit(&self) -> KafkaResult<()> {
        // Between two assignments there is nothing to commit, and asking would wait for the group.
        if self.group().state.lock().partitions.is_empty() {
            return Ok(());
        }
        self.group().store_positions(&self.client)?;
        unless_nothing_to_commit(self.client.commit_consumer_state(CommitMode::Sync))
    }
}

/// The polling thread, seen from outside.
pub(super) struct Running {
    committed: oneshot::Receiver<Result<(), SourceError>>,
    left: oneshot::Receiver<()>,
}

impl Running {
    /// The result of the last commit. Leaving the group can take as long as a rebalance, and loses
    /// nothing if it is late, so it is waited for only until the deadline.
    pub(super) async fn end(self, deadline: tokio::time::Instant) -> Result<(), SourceError> {
        let committed = self.committed.await.map_err(|_| died())?;
        tokio::time::timeout_at(deadline, self.left).await.ok();
        committed
    }
}

pub(super) fn unless_nothing_to_commit(result: KafkaResult<()>) -> KafkaResult<()> {
    match result {
        Err(KafkaError::ConsumerCommit(RDKafkaErrorCode::NoOffset)) => Ok(()),
        other => other,
    }
}

fn died() -> SourceError {
    SourceError::fatal("the thread that polls Kafka has panicked")
}

/// Keeps a panic in the client from leaving the consumer to wait for ever.
struct Alarm<'a>(&'a Group);

impl Drop for Alarm<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.report(died());
            self.0.close();
        }
    }
}
