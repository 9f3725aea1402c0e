//! What to do about a message that the client cannot parse.
//!
//! lapin drops the connection at a property that is not UTF-8, before the message can be rejected.
//! Each time, all that was prefetched uses up a delivery. So the source then takes one message at
//! a time, and only the bad one runs into its queue's delivery limit.

use pushpace::pull::SourceError;

/// Above a quorum queue's default delivery limit of 20.
const MOST_TRIES: u32 = 25;

#[derive(Default)]
pub(super) struct Unreadable {
    /// How many messages must still come singly, before the bad one is surely gone.
    singly: usize,
    /// Connections lost since the last message that could be read.
    tries: u32,
}

impl Unreadable {
    pub(super) fn is_near(&self) -> bool {
        self.singly > 0
    }

    /// A connection has been lost to one of the `prefetch` messages that it could be sent.
    pub(super) fn met(&mut self, prefetch: usize, queue: &str) -> SourceError {
        self.singly = self.singly.max(prefetch);
        self.tries += 1;
        let text = format!(
            "a message in {queue:?} cannot be read, as when a property or the name of a header is \
             not UTF-8"
        );
        match self.tries < MOST_TRIES {
            true => SourceError::transient(text),
            false => SourceError::fatal(text + ": remove it, or give the queue a delivery limit"),
        }
    }

    pub(super) fn passed(&mut self, messages: usize) {
        self.singly = self.singly.saturating_sub(messages);
        if messages > 0 {
            self.tries = 0;
        }
    }
}
