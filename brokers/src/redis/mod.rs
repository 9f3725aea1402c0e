//! Redis Streams, through a consumer group. It needs Redis 7 or later, or Valkey.
//!
//! ```no_run
//! use pushpace::Buffer;
//! use pushpace_brokers::redis::{RedisSource, redis};
//!
//! # async fn store(_: Option<&[u8]>) -> std::io::Result<()> { Ok(()) }
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let client = redis::Client::open("redis://127.0.0.1:6379")?;
//! let source = RedisSource::connect(client, "orders", "billing", "replica-1").await?;
//! Buffer::builder("orders")
//!     .workers(8)
//!     .pull(source.keep_dead_letters().await?)?
//!     .run_until(tokio::signal::ctrl_c(), |order| async move { store(order.get("body")).await })
//!     .await?;
//! # Ok(()) }
//! ```

mod dead_letters;
mod entry;
mod fetching;
mod link;
mod replay;
mod trimming;

use std::collections::HashSet;
use std::fmt::{self, Debug};
use std::time::Duration;

pub use ::redis;
use dead_letters::Place;
pub use entry::Entry;
use futures_util::future::join;
use link::{Link, Server};
use pushpace::pull::{Fetch, Notice, Settlement, Source, SourceError, Terms, Verdict};
use redis::streams::StreamInfoGroupsReply;
use redis::{Client, Cmd, cmd};
pub use replay::Letters;
use tokio::time::Instant;
use trimming::Trimming;

use crate::notices::Notices;

const DEFAULT_LEASE: Duration = Duration::from_secs(30);
const MAX_FETCHES: usize = 8;
/// Redis serves no one else while it builds an answer.
const MAX_CREDIT: usize = 1024;

/// Takes this consumer out of the group, and any that has been gone for an hour. Deleting one would
/// drop its pending entries for good, so the check for those must be in the same step.
const LEAVE: &str = "
for _, flat in ipairs(redis.call('XINFO', 'CONSUMERS', KEYS[1], ARGV[1])) do
    local one = {}
    for i = 1, #flat, 2 do one[flat[i]] = flat[i + 1] end
    if one.pending == 0 and (one.name == ARGV[2] or one.idle > 3600000) then
        redis.call('XGROUP', 'DELCONSUMER', KEYS[1], ARGV[1], one.name)
    end
end";

/// The entries of a stream, as one consumer of a group.
///
/// Redis never delivers an entry again by itself. Each source therefore claims any entry of the
/// group that has been idle for the [lease](Self::lease), and keeps its own from going idle.
pub struct RedisSource {
    stream: String,
    group: String,
    consumer: String,
    lease: Duration,
    place: Place,
    commands: Link,
    /// A blocked read holds up its whole connection, so it has its own, and reads take turns.
    blocking: tokio::sync::Mutex<Link>,
    next_claim: parking_lot::Mutex<Instant>,
    trimming: Trimming,
    notices: Notices,
}

/// Names one delivery to the server.
#[derive(Clone, Debug)]
pub struct Receipt {
    entry: Entry,
    attempt: u32,
}

impl RedisSource {
    /// Joins `group` on `stream` under the name `consumer`, such as the host's name. It opens two
    /// connections, and opens them again when they break.
    ///
    /// # Errors
    ///
    /// If the server cannot be reached, refuses the login, or has no such stream or group.
    pub async fn connect(
        client: Client,
        stream: impl Into<String>,
        group: impl Into<String>,
        consumer: impl Into<String>,
    ) -> Result<Self, SourceError> {
        Self::join(Server::single(&client)?, stream.into(), group.into(), consumer.into()).await
    }

    /// Joins the group on the primary that the Sentinels name, and asks them again after any error.
    /// Build `client` with `SentinelServerType::Master`.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    #[cfg(feature = "redis-sentinel")]
    pub async fn connect_sentinel(
        client: redis::sentinel::SentinelClient,
        stream: impl Into<String>,
        group: impl Into<String>,
        consumer: impl Into<String>,
    ) -> Result<Self, SourceError> {
        let server = Server::Sentinel(tokio::sync::Mutex::new(client).into());
        Self::join(server, stream.into(), group.into(), consumer.into()).await
    }

    /// Joins the group in a Redis Cluster, and follows the stream from node to node. A stream for
    /// dead letters in another slot costs a wait for its replica before each ack.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    #[cfg(feature = "redis-cluster")]
    pub async fn connect_cluster(
        client: redis::cluster::ClusterClient,
        stream: impl Into<String>,
        group: impl Into<String>,
        consumer: impl Into<String>,
    ) -> Result<Self, SourceError> {
        let server = Server::Cluster(client.into());
        Self::join(server, stream.into(), group.into(), consumer.into()).await
    }

    async fn join(
        server: Server,
        stream: String,
        group: String,
        consumer: String,
    ) -> Result<Self, SourceError> {
        #[cfg(feature = "redis-tls")]
        crate::tls::ensure_provider();
        let source = Self {
            stream,
            group,
            consumer,
            lease: DEFAULT_LEASE,
            place: Place::Nowhere,
            commands: Link::new(server.clone()),
            blocking: Link::new(server).into(),
            next_claim: Instant::now().into(),
            trimming: Trimming::default(),
            notices: Notices::default(),
        };
        // Its error names both the stream and the group.
        source.commands.call::<()>(&source.on_group("XPENDING")).await?;
        Ok(source)
    }

    /// How long an entry may be idle before another consumer claims it; 30 s by default. It is
    /// how long the entries of a crashed consumer wait, and does not limit a handler's time. Give
    /// every consumer of the group the same.
    #[must_use]
    pub fn lease(mut self, lease: Duration) -> Self {
        self.lease = lease;
        self
    }

    fn on_group(&self, name: &str) -> Cmd {
        let mut command = cmd(name);
        command.arg(&self.stream).arg(&self.group);
        command
    }

    fn script(&self, text: &str) -> Cmd {
        let mut command = cmd("EVAL");
        command.arg(text).arg(1).arg(&self.stream).arg(&self.group);
        command
    }

    /// Rounded up, since an idle time of zero would claim what others are running.
    fn lease_ms(&self) -> i64 {
        self.lease.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(i64::MAX)
    }

    /// Sets how long these entries count as idle. Returns those that are no longer pending.
    async fn set_idle(&self, held: &[&Receipt], idle_ms: i64) -> Result<Vec<Receipt>, SourceError> {
        if held.is_empty() {
            return Ok(Vec::new());
        }
        // `JUSTID` keeps it from counting as a delivery.
        let mut command = self.on_group("XCLAIM");
        command
            .arg(&self.consumer)
            .arg(0)
            .arg(Vec::from_iter(held.iter().map(|one| one.entry.id())));
        let found: HashSet<String> =
            self.commands.call(command.arg("IDLE").arg(idle_ms).arg("JUSTID")).await?;
        Ok(held.iter().copied().filter(|one| !found.contains(one.entry.id())).cloned().collect())
    }

    async fn acknowledge(&self, ids: &[&str]) -> Result<(), SourceError> {
        match ids.is_empty() {
            true => Ok(()),
            false => self.commands.call(self.on_group("XACK").arg(ids)).await,
        }
    }
}

impl Source for RedisSource {
    type Message = Entry;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        Terms::new()
            .lease(self.lease)
            .extends_leases(true)
            .max_credit(MAX_CREDIT)
            .max_fetches(MAX_FETCHES)
            .dead_letters(self.place.term())
    }

    async fn fetch(&self, fetch: &Fetch<Entry, Receipt>) -> Result<(), SourceError> {
        let trimmed = self.keep_trimmed().await?;
        if !trimmed.is_empty() {
            let again = |one: Receipt| fetching::delivery(one.entry, one.attempt.saturating_add(1));
            trimmed.into_iter().for_each(|one| fetch.deliver(again(one)));
            return Ok(());
        }
        let claimed = self.claim(fetch).await?;
        if fetch.credit() > 0 && self.read(&self.commands, fetch, None).await? + claimed == 0 {
            self.wait_and_read(fetch).await?;
        }
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        let (mut done, mut dead, mut returned) = (Vec::new(), Vec::new(), Vec::new());
        for one in batch {
            match (one.verdict(), &self.place) {
                (Verdict::Ack, _) | (Verdict::DeadLetter, Place::Discarded) => {
                    done.push(one.receipt().entry.id());
                }
                (Verdict::DeadLetter, Place::Stream(_)) => dead.push(one),
                _ => returned.push(one.receipt()),
            }
        }
        // In a request of their own, because a pipeline goes on after an error.
        let copied = self.copy_dead_letters(&dead).await;
        match &copied {
            Ok(()) => done.extend(dead.iter().map(|one| one.receipt().entry.id())),
            // When the batch comes again, a second release could hit an entry that is running.
            Err(error) if !error.is_fatal() => returned.clear(),
            Err(_) => {}
        }
        let (acknowledged, released) =
            join(self.acknowledge(&done), self.set_idle(&returned, self.lease_ms())).await;
        copied.and(acknowledged).and(released.map(|missing| self.trimming.add(missing)))
    }

    async fn extend(&self, receipts: &[Receipt]) -> Result<(), SourceError> {
        let missing = self.set_idle(&Vec::from_iter(receipts), 0).await?;
        self.warn_of_held(&missing).await
    }

    fn copy(&self, entry: &Entry) -> Option<Entry> {
        Some(entry.clone())
    }

    fn position(&self, receipt: &Receipt) -> Option<String> {
        Some(format!("{}@{}", self.stream, receipt.entry.id()))
    }

    fn traceparent(&self, receipt: &Receipt) -> Option<String> {
        receipt.entry.text("traceparent")
    }

    fn notices(&self) -> Vec<Notice> {
        self.notices.take()
    }

    async fn backlog(&self) -> Option<u64> {
        let groups = cmd("XINFO").arg("GROUPS").arg(&self.stream).clone();
        let (gap, reply) = self.commands.call_after(self.look_for_gap(), groups).await.ok()?;
        self.note_gap(gap);
        let StreamInfoGroupsReply { groups } = redis::from_redis_value(reply).ok()?;
        groups.into_iter().find(|group| group.name == self.group)?.lag.map(|lag| lag as u64)
    }

    async fn close(&self) -> Result<(), SourceError> {
        let kept = self.keep_trimmed_for_good().await;
        // It only tidies up, and not every user may run scripts.
        _ = self.commands.call::<()>(self.script(LEAVE).arg(&self.consumer)).await;
        kept
    }
}

impl Debug for RedisSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisSource")
            .field("stream", &self.stream)
            .field("group", &self.group)
            .field("consumer", &self.consumer)
            .field("lease", &self.lease)
            .finish_non_exhaustive()
    }
}
