//! The thread that polls the client.
//!
//! It reads a little ahead of the consumer, and then waits. The client must be polled to stay in
//! its group, so after a stall it pauses the partitions and polls on. Pausing throws away what the
//! client has fetched, which is why it is not the first resort.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{iter, thread};

use pushpace::pull::SourceError;
use rdkafka::TopicPartitionList;
use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaResult;
use tokio::sync::oneshot;

use super::callbacks::{Callbacks, Client};
use super::group::Group;
use super::{commits, survey};

/// The most messages that are read and not yet taken, those of stuck partitions aside.
const READ_AHEAD: usize = 256;
/// How long one poll or wait lasts, and so how soon the thread notices anything else.
const TICK: Duration = Duration::from_millis(20);
const LONGEST_STALL: Duration = Duration::from_secs(2);
/// Under the five seconds that a shutdown gives a source to close.
const LONGEST_COMMITTING: Duration = Duration::from_secs(4);

pub(super) struct Poller {
    client: Client,
    /// How long it goes without polling before it pauses.
    stall: Duration,
}

impl Poller {
    pub(super) fn new(group: Arc<Group>) -> KafkaResult<Self> {
        let stall = LONGEST_STALL.min(group.settings.max_poll_interval / 4);
        Ok(Self {
            client: group.settings.for_member().create_with_context(Callbacks(group))?,
            stall,
        })
    }

    fn group(&self) -> &Group {
        &self.client.context().0
    }

    /// Joins the group, and stays in it until the source closes.
    pub(super) fn spawn(self) -> Result<Running, SourceError> {
        let topics: Vec<_> = self.group().settings.topics.iter().map(String::as_str).collect();
        self.client.subscribe(&topics).map_err(SourceError::fatal)?;
        let (report, committed) = oneshot::channel();
        let (member, left) = oneshot::channel();
        let run = move || {
            let (client, group) = (&self.client, self.group());
            thread::scope(|scope| {
                let _alarm = Alarm(group);
                for job in [commits::keep_up, survey::keep_up] {
                    scope.spawn(move || {
                        let _alarm = Alarm(group);
                        job(client, group);
                    });
                }
                self.poll_until_closed();
                let last_commit = commits::insist(client, group, LONGEST_COMMITTING);
                report.send(last_commit.map_err(SourceError::transient)).ok();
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
            let now = Instant::now();
            let available = state.partitions.available(now);
            let is_full = available >= READ_AHEAD;
            let was_stalled = stalled;
            stalled = match stalled {
                true => available > READ_AHEAD / 2,
                false => is_full && polled.elapsed() >= self.stall,
            };
            // A stuck partition is paused before it can heap up many messages.
            let is_heaping = state.partitions.waiting() > available;
            let is_due = tended.elapsed() >= TICK;
            let pauses = match is_due || is_heaping || stalled || was_stalled {
                true => state.partitions.ask(|partition| partition.changed_pause(now, stalled)),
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
            }
            if !waits {
                result = result.and(self.poll(READ_AHEAD.saturating_sub(available)));
                polled = Instant::now();
            }
            if let Err(error) = result {
                let reason = group.context.take_error().map(|(_, reason)| reason);
                group.judge(error, &reason.unwrap_or_default());
            }
        }
    }

    /// Reads what the client has, up to `room` messages, and then wakes the fetch once for them all.
    /// Each is handed over before the next poll, which may take its partition away.
    fn poll(&self, room: usize) -> KafkaResult<()> {
        let Some(first) = self.client.poll(TICK) else { return Ok(()) };
        let rest = iter::from_fn(|| self.client.poll(Duration::ZERO));
        let result = iter::once(first).chain(rest).take(room.max(1)).try_for_each(|message| {
            let message = message?.detach();
            self.group().state.lock().partitions.push(message);
            Ok(())
        });
        self.group().readable.notify_one();
        result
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

fn died() -> SourceError {
    SourceError::fatal("a thread of the Kafka source has panicked")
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
