//! Entries that are trimmed or deleted before they are handled. Redis tells no one of them.
//!
//! One that was never read, or that waits for a claim, is lost, and we count it. One that we hold
//! is lost only if we let go of our copy.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use pushpace::pull::{Settlement, SourceError, Verdict};
use redis::{Cmd, Value, pipe};

use super::dead_letters::Place;
use super::{Receipt, RedisSource};

const REASON: &str = "trimmed";

/// Returns how many entries have gone that the group had yet to read, and moves the group's count of
/// read entries past them. So each is reported once, by one replica, whatever restarts.
///
/// Redis does not know that count before a group's first read, and some releases let it fall behind
/// in a failover. So it is put right whenever the group has caught up, and a gap is believed only
/// if all that the group has read is gone too. If it is unknown, the result is negative.
const GAP: &str = "
local function named(flat)
    local map = {}
    for i = 1, #flat, 2 do map[flat[i]] = flat[i + 1] end
    return map
end
local stream = named(redis.call('XINFO', 'STREAM', KEYS[1]))
local added = stream['entries-added']
for _, flat in ipairs(redis.call('XINFO', 'GROUPS', KEYS[1])) do
    local group = named(flat)
    local last, read = group['last-delivered-id'], group['entries-read']
    local function count_as_read(count)
        redis.call('XGROUP', 'SETID', KEYS[1], ARGV[1], last, 'ENTRIESREAD', count)
    end
    local gone = added - stream.length
    if group.name ~= ARGV[1] then
    elseif last == stream['last-generated-id'] then
        if read ~= added then count_as_read(added) end
    elseif gone > (read or 0) and (read or last == '0-0')
        and #redis.call('XRANGE', KEYS[1], '-', last, 'COUNT', 1) == 0 then
        count_as_read(gone)
        return read and gone - read or -gone
    end
end
return 0";

#[derive(Default)]
pub(super) struct Trimming {
    /// Released, and found to be no longer pending: trimmed, or finished by another consumer.
    missing: Mutex<Vec<Receipt>>,
    has_warned_of_refusal: AtomicBool,
}

impl Trimming {
    pub(super) fn add(&self, missing: Vec<Receipt>) {
        self.missing.lock().extend(missing);
    }
}

impl RedisSource {
    pub(super) fn look_for_gap(&self) -> Cmd {
        self.script(GAP)
    }

    pub(super) fn note_gap(&self, reply: Value) {
        let Self { stream, group, .. } = self;
        match reply {
            Value::Int(gone @ ..0) => self.notices.warn(format!(
                "{} entries were trimmed from {stream} before the group {group} first read it",
                -gone
            )),
            Value::Int(count) => self.notices.lose(REASON, count.unsigned_abs(), || {
                format!(
                    "{count} entries were trimmed from {stream} before the group {group} read them"
                )
            }),
            Value::ServerError(error)
                if !self.trimming.has_warned_of_refusal.swap(true, Ordering::Relaxed) =>
            {
                let text =
                    format!("entries that are trimmed from {stream} unread may go unnoticed");
                self.notices.warn(format!("{text}, since Redis refused a script: {error}"));
            }
            _ => {}
        }
    }

    /// These were pending, and a claim did not bring them. Another replica may have been quicker.
    pub(super) async fn count_unclaimed(&self, ids: &[&str]) -> Result<(), SourceError> {
        let count = self.are_gone(ids).await?.into_iter().filter(|&is_gone| is_gone).count();
        self.notices.lose(REASON, count as u64, || {
            format!("{count} entries were trimmed from {} while they were pending", self.stream)
        });
        Ok(())
    }

    pub(super) async fn warn_of_held(&self, missing: &[Receipt]) -> Result<(), SourceError> {
        let gone = self.only_gone(missing).await?;
        if let Some(first) = gone.first() {
            let (count, stream, id) = (gone.len(), &self.stream, first.entry.id());
            self.notices.warn(format!(
                "{count} entries that are held here, from {id} on, were trimmed from {stream}: a \
                 crash would now lose them"
            ));
        }
        Ok(())
    }

    /// Makes dead letters of the released entries that were trimmed. With no stream for those, it
    /// returns them, to be delivered again from here.
    pub(super) async fn keep_trimmed(&self) -> Result<Vec<Receipt>, SourceError> {
        let missing = std::mem::take(&mut *self.trimming.missing.lock());
        let kept = async {
            let gone = self.only_gone(&missing).await?;
            let Place::Stream(_) = self.place else {
                return Ok(gone);
            };
            let letters = Vec::from_iter(gone.into_iter().map(|receipt| {
                let attempts = receipt.attempt;
                Settlement::new(receipt, Verdict::DeadLetter)
                    .with_error("it was trimmed from its stream before it was handled", attempts)
            }));
            self.copy_dead_letters(&Vec::from_iter(&letters)).await?;
            if !letters.is_empty() {
                let (count, stream) = (letters.len(), &self.stream);
                let text = format!("{count} unfinished entries were trimmed from {stream}");
                self.notices.warn(text + ", and are kept as dead letters");
            }
            Ok(Vec::new())
        };
        kept.await.inspect_err(|_| self.trimming.add(missing.clone()))
    }

    /// At a shutdown, what cannot be kept is lost.
    pub(super) async fn keep_trimmed_for_good(&self) -> Result<(), SourceError> {
        let kept = self.keep_trimmed().await;
        let count = kept.as_ref().map_or_else(|_| self.trimming.missing.lock().len(), Vec::len);
        self.notices.lose(REASON, count as u64, || {
            format!("{count} unfinished entries were trimmed from {}, and not kept", self.stream)
        });
        kept.map(drop)
    }

    async fn only_gone(&self, receipts: &[Receipt]) -> Result<Vec<Receipt>, SourceError> {
        let ids = Vec::from_iter(receipts.iter().map(|receipt| receipt.entry.id()));
        let both = receipts.iter().zip(self.are_gone(&ids).await?);
        Ok(both.filter(|(_, is_gone)| *is_gone).map(|(receipt, _)| receipt.clone()).collect())
    }

    async fn are_gone(&self, ids: &[&str]) -> Result<Vec<bool>, SourceError> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let mut ask = pipe();
        ids.iter().for_each(|id| _ = ask.cmd("XRANGE").arg(&self.stream).arg(id).arg(id));
        let found: Vec<Value> = self.commands.call_all(&ask).await?;
        Ok(found.iter().map(|one| one.as_sequence().is_none_or(<[_]>::is_empty)).collect())
    }
}
