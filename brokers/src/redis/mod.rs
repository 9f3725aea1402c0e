//! Redis Streams, through a consumer group. It needs Redis 7 or later, or Valkey.
//!
//! ```no_run
//! use pushpace::Buffer;
//! use pushpace_brokers::redis::{RedisSource, redis};
//!
//! # async fn store(_: Option<&[u8]>) -> std::io::Result<()> { Ok(()) }
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let client = redis::Client::open("redis://127.0.0.1:6379")?;
//! Buffer::builder("orders")
//!     .workers(8)
//!     .pull(RedisSource::connect(client, "orders", "billing", "replica-1").await?)?
//!     .run_until(tokio::signal::ctrl_c(), |order| async move { store(order.get("body")).await })
//!     .await?;
//! # Ok(()) }
//! ```

mod entry;
mod fetching;
mod link;

use std::fmt::{self, Debug};
use std::panic::UnwindSafe;
use std::time::Duration;

pub use ::redis;
pub use entry::Entry;
use link::{Link, Server};
use pushpace::pull::{Fetch, Settlement, Source, SourceError, Terms, Verdict};
use redis::streams::{StreamInfoGroup, StreamInfoGroupsReply};
use redis::{Client, Cmd, cmd, pipe};
use tokio::time::Instant;

use crate::cause;

const DEFAULT_LEASE: Duration = Duration::from_secs(30);
const MAX_FETCHES: usize = 8;
/// Redis serves no one else while it builds an answer.
const MAX_CREDIT: usize = 1024;

/// The entries of a stream, as one consumer of a group.
///
/// Redis never delivers an entry again by itself. Each source therefore claims any entry of the
/// group that has been idle for the [lease](Self::lease), and keeps its own from going idle.
pub struct RedisSource {
    stream: String,
    group: String,
    consumer: String,
    lease: Duration,
    dead_letter: Option<String>,
    commands: Link,
    /// A blocked read holds up its whole connection, so it has its own, and reads take turns.
    blocking: tokio::sync::Mutex<Link>,
    next_claim: parking_lot::Mutex<Instant>,
}

// Only the clients for Sentinel and Cluster lack this, and a feature must not take a trait away.
impl UnwindSafe for RedisSource {}

/// Names one delivery to the server.
#[derive(Clone, Debug)]
pub struct Receipt(Entry);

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
        Self::join(Server::Single(client), stream.into(), group.into(), consumer.into()).await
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

    /// Joins the group in a Redis Cluster, and follows the stream from node to node. The stream for
    /// dead letters may be in any slot.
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
            dead_letter: None,
            commands: Link::new(server.clone()),
            blocking: Link::new(server).into(),
            next_claim: Instant::now().into(),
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

    /// Adds each dead letter to this stream, with its fields, a `pushpace-id` field that holds its
    /// first id, `pushpace-error` and `pushpace-attempts`. By default a dead letter is only
    /// acknowledged.
    #[must_use]
    pub fn dead_letter(mut self, stream: impl Into<String>) -> Self {
        self.dead_letter = Some(stream.into());
        self
    }

    fn on_group(&self, name: &str) -> Cmd {
        let mut command = cmd(name);
        command.arg(&self.stream).arg(&self.group);
        command
    }

    /// Rounded up, since an idle time of zero would claim what others are running.
    fn lease_ms(&self) -> i64 {
        self.lease.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(i64::MAX)
    }

    /// Sets how long these entries count as idle. `JUSTID` keeps it from counting as a delivery.
    fn set_idle(&self, ids: &[&str], idle_ms: i64) -> Cmd {
        let mut command = self.on_group("XCLAIM");
        command.arg(&self.consumer).arg(0).arg(ids).arg("IDLE").arg(idle_ms).arg("JUSTID");
        command
    }

    async fn copy_dead_letters(&self, dead: &[&Settlement<Receipt>]) -> Result<(), SourceError> {
        let Some(stream) = self.dead_letter.as_ref().filter(|_| !dead.is_empty()) else {
            return Ok(());
        };
        let mut copies = pipe();
        for one in dead {
            let Receipt(entry) = one.receipt();
            copies.cmd("XADD").arg(stream).arg("*");
            // Ours are there if the entry has been a dead letter before.
            let is_stale = |name: &[u8]| cause::NAMES.iter().any(|ours| ours.as_bytes() == name);
            for (name, value) in entry.fields().filter(|(name, _)| !is_stale(name)) {
                copies.arg(name).arg(value);
            }
            copies.arg("pushpace-id").arg(entry.id()).arg(cause::headers(one, cause::NAMES));
        }
        self.commands.call_all(&copies).await
    }

    async fn group_info(&self) -> Option<StreamInfoGroup> {
        let reply = self.commands.call(cmd("XINFO").arg("GROUPS").arg(&self.stream)).await;
        let StreamInfoGroupsReply { groups } = reply.ok()?;
        groups.into_iter().find(|group| group.name == self.group)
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
    }

    async fn fetch(&self, fetch: &Fetch<Entry, Receipt>) -> Result<(), SourceError> {
        let claimed = self.claim(fetch).await?;
        if fetch.credit() > 0 && self.read(&self.commands, fetch, None).await? + claimed == 0 {
            self.wait_and_read(fetch).await?;
        }
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        let (mut done, mut dead, mut returned) = (Vec::new(), Vec::new(), Vec::new());
        for one in batch {
            let Receipt(entry) = one.receipt();
            match one.verdict() {
                Verdict::Ack => done.push(entry.id()),
                Verdict::DeadLetter => dead.push(one),
                _ => returned.push(entry.id()),
            }
        }
        // In a request of their own, because a pipeline goes on after an error.
        let copied = self.copy_dead_letters(&dead).await;
        if copied.is_ok() {
            done.extend(dead.iter().map(|one| one.receipt().0.id()));
        }
        let mut answers = pipe();
        if !done.is_empty() {
            answers.add_command(self.on_group("XACK")).arg(&done);
        }
        // If the batch comes again, a second release could hit an entry that is running.
        let comes_again = copied.as_ref().is_err_and(|error| !error.is_fatal());
        if !returned.is_empty() && !comes_again {
            answers.add_command(self.set_idle(&returned, self.lease_ms()));
        }
        let answered = match answers.is_empty() {
            true => Ok(()),
            false => self.commands.call_all(&answers).await,
        };
        copied.and(answered)
    }

    async fn extend(&self, receipts: &[Receipt]) -> Result<(), SourceError> {
        let ids: Vec<_> = receipts.iter().map(|Receipt(entry)| entry.id()).collect();
        self.commands.call(&self.set_idle(&ids, 0)).await
    }

    fn copy(&self, entry: &Entry) -> Option<Entry> {
        Some(entry.clone())
    }

    async fn backlog(&self) -> Option<u64> {
        self.group_info().await?.lag.map(|lag| lag as u64)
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
