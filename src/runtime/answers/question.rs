//! An item together with the place where its answer goes.
//!
//! Invariant: every question gets exactly one answer, when the last copy of it is dropped. By then
//! it can no longer be retried, whichever way it left the buffer.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::Unanswered;
use crate::engine::Place;
use crate::{Builder, GivenUp};

pub(super) type Answer<V> = Result<V, Unanswered>;

pub(super) enum Destination<V> {
    Caller(oneshot::Sender<Answer<V>>),
    /// With the item's place in the source.
    Reader(mpsc::UnboundedSender<(u64, Answer<V>)>, u64),
}

pub(super) struct Question<T, V> {
    pub(super) item: T,
    pub(super) reply: Arc<Reply<V>>,
}

pub(super) struct Reply<V>(Mutex<Option<(Destination<V>, Answer<V>)>>);

impl<T, V> Question<T, V> {
    pub(super) fn new(item: T, destination: Destination<V>) -> Self {
        let reply = Reply(Mutex::new(Some((destination, Err(Unanswered::Abandoned)))));
        Self { item, reply: Arc::new(reply) }
    }
}

impl<V> Reply<V> {
    /// Replaces the answer of an earlier attempt.
    pub(super) fn set(&self, answer: Answer<V>) {
        if let Some((_, latest)) = &mut *self.0.lock() {
            *latest = answer;
        }
    }
}

impl<V> Drop for Reply<V> {
    /// Whoever asked may have gone, which is no error.
    fn drop(&mut self) {
        match self.0.get_mut().take() {
            Some((Destination::Caller(caller), answer)) => drop(caller.send(answer)),
            Some((Destination::Reader(reader, at), answer)) => drop(reader.send((at, answer))),
            None => {}
        }
    }
}

impl<T: Send + 'static> Builder<T> {
    /// The same settings and hooks, for questions.
    pub(super) fn for_questions<V: Send + 'static>(self) -> Builder<Question<T, V>> {
        let (mut builder, hooks) = self.within(|question: &Question<T, V>| &question.item);
        if let Some(copy) = hooks.copier {
            builder.hooks.copier = Some(Box::new(move |Question { item, reply }| {
                Some(Question { item: copy(item)?, reply: Arc::clone(reply) })
            }));
        }
        // Whoever asked gets the error, so an item that is given up is not lost.
        builder.settings.place = Place::Kept;
        builder = builder.on_give_up(move |GivenUp { item, failure, attempts }| {
            item.iter().for_each(|question| {
                question.reply.set(Err(Unanswered::Failed(Arc::clone(&failure))))
            });
            if let Some(hook) = &hooks.on_give_up {
                hook(GivenUp { item: item.map(|question| question.item), failure, attempts });
            }
        });
        builder.on_discard(move |Question { item, reply }, reason| {
            reply.set(Err(Unanswered::Discarded(reason)));
            if let Some(hook) = &hooks.on_discard {
                hook(item, reason);
            }
        })
    }
}
