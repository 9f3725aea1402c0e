//! Items of which one may crash the process. They run one at a time, so that a crash costs the
//! others nothing.

use std::collections::BTreeSet;

use crate::engine::queue::State;
use crate::engine::store::Store;
use crate::engine::tags::Ticket;

#[derive(Debug, Default)]
pub(super) struct Quarantine {
    pub(super) waiting: BTreeSet<Ticket>,
    on_trial: Option<Ticket>,
}

impl Quarantine {
    /// Lets the next one run, unless the last has yet to. The first call after that one has left
    /// does nothing, so that its source hears of its fate before it asks again.
    pub(super) fn release(&mut self, store: &mut Store, newest_first: bool) {
        let queue = &mut store.queue;
        if let Some(last) = self.on_trial {
            let item = queue.find(last).map(|token| &queue[token]);
            let is_open = item.is_some_and(|it| !it.has_failed || it.state() == State::Running);
            self.on_trial = self.on_trial.filter(|_| is_open);
            return;
        }
        self.waiting.retain(|&ticket| queue.find(ticket).is_some());
        let mut first_of_keys =
            self.waiting.iter().filter(|it| queue[it.token].state() == State::Resting);
        self.on_trial =
            if newest_first { first_of_keys.next_back() } else { first_of_keys.next() }.copied();
        if let Some(next) = self.on_trial {
            self.waiting.remove(&next);
            queue.wake(next.token, store.now);
        }
    }
}
