//! Where dead letters go, and their copies.

use pushpace::pull::{DeadLetters, Settlement, SourceError};
use redis::{Pipeline, Value, cmd, pipe};

use super::link::hashed_part;
use super::{Entry, Receipt, RedisSource};
use crate::cause;

/// The field of a copy that holds the id of its original.
pub(super) const FIRST_ID: &str = "pushpace-id";
/// How long a copy gets to reach a replica. A node that has none makes every batch wait this long.
const REPLICATED_WITHIN_MS: u32 = 250;

pub(super) enum Place {
    Nowhere,
    Discarded,
    Stream(String),
}

impl Place {
    pub(super) fn term(&self) -> DeadLetters {
        match self {
            Self::Nowhere => DeadLetters::Nowhere,
            Self::Discarded => DeadLetters::Discarded,
            Self::Stream(_) => DeadLetters::Kept,
        }
    }
}

impl RedisSource {
    /// Adds dead letters to a stream of the group's own, as [`dead_letter`](Self::dead_letter)
    /// does. For the group `billing` on `orders` it is `{orders}:billing:dead`, whose braces put it
    /// in the same slot of a cluster. A name that has such braces already gets no more. Redis
    /// creates the stream with its first entry. Every replica may call this at every start.
    ///
    /// # Errors
    ///
    /// If the server cannot be reached, or the user may not use that key, or it is no stream.
    pub async fn keep_dead_letters(self) -> Result<Self, SourceError> {
        let name = conventional_name(&self.stream, &self.group);
        self.commands.call::<()>(cmd("XLEN").arg(&name)).await.map_err(|error| {
            let text = format!("the stream {name} for dead letters cannot be used: {error}");
            if error.is_fatal() { SourceError::fatal(text) } else { SourceError::transient(text) }
        })?;
        Ok(self.dead_letter(name))
    }

    /// Adds each dead letter to this stream, with its fields, a `pushpace-id` field that holds its
    /// first id, `pushpace-error` and `pushpace-attempts`.
    #[must_use]
    pub fn dead_letter(mut self, stream: impl Into<String>) -> Self {
        self.place = Place::Stream(stream.into());
        self
    }

    /// Lets dead letters be passed over: they are acknowledged, and no copy is made.
    #[must_use]
    pub fn discard_dead_letters(mut self) -> Self {
        self.place = Place::Discarded;
        self
    }

    pub(super) async fn copy_dead_letters(
        &self,
        dead: &[&Settlement<Receipt>],
    ) -> Result<(), SourceError> {
        let Place::Stream(stream) = &self.place else {
            return Ok(());
        };
        if dead.is_empty() {
            return Ok(());
        }
        let mut copies = copies(stream, dead.iter().map(|&one| (&one.receipt().entry, one)));
        // On one primary, a replica gets the copy before the ack.
        if !self.commands.may_part(stream, &self.stream) {
            return self.commands.call_all(&copies).await;
        }
        copies.cmd("WAIT").arg(1).arg(REPLICATED_WITHIN_MS);
        let (replicas,): (u32,) = self.commands.call_all(&copies).await?;
        if replicas == 0 && self.has_replica(stream).await? {
            let text = format!("the dead letters in {stream} have yet to reach a replica");
            return Err(SourceError::transient(text));
        }
        Ok(())
    }

    /// False also if the user may not ask.
    async fn has_replica(&self, key: &str) -> Result<bool, SourceError> {
        // The first command is a write that changes nothing, and takes both to the key's primary.
        let mut ask = pipe();
        ask.ignore_errors().cmd("XDEL").arg(key).arg("0-0").ignore().cmd("ROLE");
        let (role,): (Value,) = self.commands.call_all(&ask).await?;
        Ok(match role.as_sequence() {
            Some([_, _, Value::Array(replicas)]) => !replicas.is_empty(),
            // A node that has just become a replica.
            other => other.is_some(),
        })
    }
}

pub(super) fn copies<'a, R: 'a>(
    stream: &str,
    dead: impl Iterator<Item = (&'a Entry, &'a Settlement<R>)>,
) -> Pipeline {
    let mut copies = pipe();
    for (entry, one) in dead {
        copies.cmd("XADD").arg(stream).arg("*");
        // Ours are there if the entry has been a dead letter before.
        let is_stale = |name: &[u8]| cause::NAMES.iter().any(|ours| ours.as_bytes() == name);
        for (name, value) in entry.fields().filter(|(name, _)| !is_stale(name)) {
            copies.arg(name).arg(value);
        }
        if entry.get(FIRST_ID).is_none() {
            copies.arg(FIRST_ID).arg(entry.id());
        }
        copies.arg(cause::headers(one, cause::NAMES)).ignore();
    }
    copies
}

fn conventional_name(stream: &str, group: &str) -> String {
    match hashed_part(stream) == stream {
        true => format!("{{{stream}}}:{group}:dead"),
        false => format!("{stream}:{group}:dead"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_conventional_name_is_in_the_slot_of_its_stream() {
        for (stream, name) in [("orders", "{orders}:g:dead"), ("{eu}:orders", "{eu}:orders:g:dead")]
        {
            assert_eq!(conventional_name(stream, "g"), name);
            assert_eq!(hashed_part(name), hashed_part(stream));
        }
    }
}
