//! Reading new entries, and claiming those that were handed back or abandoned.

use std::collections::HashMap;
use std::time::Duration;

use pushpace::pull::{Delivery, Fetch, SourceError};
use redis::cmd;
use redis::streams::StreamPendingCountReply;
use tokio::time::Instant;

use super::link::Link;
use super::{Entry, Receipt, RedisSource};

/// How often to look for idle entries while there are none.
const CLAIM_EVERY: Duration = Duration::from_millis(250);
/// How long a read waits at an empty stream. Claims and a shutdown wait for it to end.
const BLOCK_MS: u32 = 250;

type Request = Fetch<Entry, Receipt>;

impl RedisSource {
    /// Claims idle entries, if it is time to look. Returns how many it delivered.
    pub(super) async fn claim(&self, fetch: &Request) -> Result<usize, SourceError> {
        if !self.take_turn_to_claim() {
            return Ok(0);
        }
        // `XAUTOCLAIM` would save a round trip, but does not tell the number of deliveries.
        let mut list = self.on_group("XPENDING");
        list.arg("IDLE").arg(self.lease_ms()).arg("-").arg("+").arg(fetch.credit());
        let StreamPendingCountReply { ids: idle } = self.commands.call(&list).await?;
        if idle.is_empty() {
            return Ok(0);
        }

        // Of two consumers that race for an entry, the second finds it no longer idle.
        let mut claim = self.on_group("XCLAIM");
        claim.arg(&self.consumer).arg(self.lease_ms());
        claim.arg(idle.iter().map(|pending| &pending.id).collect::<Vec<_>>());
        let entries = Entry::list(self.commands.call(&claim).await?)?;
        if idle.len() >= fetch.credit() {
            *self.next_claim.lock() = Instant::now();
        }
        let mut earlier: HashMap<_, _> =
            idle.iter().map(|pending| (&pending.id[..], pending.times_delivered)).collect();
        for entry in &entries {
            let attempt = earlier.remove(entry.id()).map_or(2, |times| times.saturating_add(1));
            fetch.deliver(delivery(entry.clone(), attempt.try_into().unwrap_or(u32::MAX)));
        }
        self.count_unclaimed(&Vec::from_iter(earlier.into_keys())).await?;
        Ok(entries.len())
    }

    fn take_turn_to_claim(&self) -> bool {
        let (now, mut next) = (Instant::now(), self.next_claim.lock());
        let is_due = now >= *next;
        if is_due {
            *next = now + CLAIM_EVERY;
        }
        is_due
    }

    pub(super) async fn wait_and_read(&self, fetch: &Request) -> Result<(), SourceError> {
        // Once a read is sent it must be heard out, or its entries would be stranded as pending.
        let link = tokio::select! {
            biased;
            () = fetch.stopped() => return Ok(()),
            link = self.blocking.lock() => link,
        };
        self.read(&link, fetch, Some(BLOCK_MS)).await.map(drop)
    }

    /// Reads new entries. Returns how many it delivered.
    pub(super) async fn read(
        &self,
        link: &Link,
        fetch: &Request,
        block_ms: Option<u32>,
    ) -> Result<usize, SourceError> {
        let mut read = cmd("XREADGROUP");
        read.arg("GROUP").arg(&self.group).arg(&self.consumer).arg("COUNT").arg(fetch.credit());
        if let Some(block_ms) = block_ms {
            read.arg("BLOCK").arg(block_ms);
        }
        read.arg("STREAMS").arg(&self.stream).arg(">");
        // The read itself would hide a gap before it.
        let (gap, reply) = link.call_after(self.look_for_gap(), read).await?;
        self.note_gap(gap);
        let entries = Entry::list_of_stream(reply)?;
        let count = entries.len();
        entries.into_iter().for_each(|entry| fetch.deliver(delivery(entry, 1)));
        Ok(count)
    }
}

pub(super) fn delivery(entry: Entry, attempt: u32) -> Delivery<Entry, Receipt> {
    let delivery = Delivery::new(entry.clone(), Receipt { entry, attempt }).with_attempt(attempt);
    match delivery.message().added() {
        Some(added) => delivery.with_origin(added),
        None => delivery,
    }
}
