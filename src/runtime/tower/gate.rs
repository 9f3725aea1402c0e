//! Takes a request through the buffer, and gives it back to its caller with a worker's slot.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::oneshot;

use super::Overloaded;
use crate::engine::Phase;
use crate::runtime::shared::Shared;
use crate::{Builder, ConfigError, Outcome, Receiver, Sender, Slot};

/// A request in a [`BufferLayer`](super::BufferLayer)'s buffer. Dropping one fails its call.
pub struct Waiting<R> {
    request: R,
    caller: oneshot::Sender<(R, Turn<R>)>,
}

impl<R> Waiting<R> {
    /// The request.
    pub fn request(&self) -> &R {
        &self.request
    }
}

impl<R> Debug for Waiting<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Waiting").finish_non_exhaustive()
    }
}

/// A slot whose call was given up if it is dropped.
pub(super) struct Turn<R>(Slot<Waiting<R>>);

impl<R> Turn<R> {
    pub(super) fn end(mut self, outcome: Outcome) {
        self.0.end(outcome);
    }
}

impl<R> Drop for Turn<R> {
    fn drop(&mut self) {
        let panicking = std::thread::panicking();
        self.0.end(if panicking { Outcome::Panicked } else { Outcome::Abandoned });
    }
}

pub(super) struct Gate<R> {
    pub(super) sender: Sender<Waiting<R>>,
    receiver: Receiver<Waiting<R>>,
    /// Whether a task hands out the slots. It ends with its runtime, and a later call starts another.
    has_usher: Arc<AtomicBool>,
}

struct Usher(Arc<AtomicBool>);

impl Drop for Usher {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Release);
    }
}

/// Takes the request out of the queue if its caller goes away.
struct InLine<'a, R> {
    buffer: &'a Shared<Waiting<R>>,
    reply: Option<oneshot::Receiver<(R, Turn<R>)>>,
}

impl<R> Drop for InLine<'_, R> {
    fn drop(&mut self) {
        if self.reply.take().is_some() {
            // Callers mostly give up oldest first, so the search is short.
            let has_gone = |waiting: &Waiting<R>| waiting.caller.is_closed();
            drop(self.buffer.timed(|engine| engine.withdraw_up_to(1, has_gone)));
        }
    }
}

impl<R: Send + 'static> Gate<R> {
    pub(super) fn new(builder: Builder<R>) -> Result<Self, ConfigError> {
        let (mut builder, on_discard) = builder.within(Waiting::request);
        builder.settings.withdrawable = true;
        if let Some(hook) = on_discard {
            builder = builder.on_discard(move |waiting, reason| hook(waiting.request, reason));
        }
        let (sender, receiver) = builder.build()?;
        sender.shared.with(|engine| engine.add_pool());
        Ok(Self { sender, receiver, has_usher: Arc::default() })
    }

    pub(super) async fn enter(&self, request: R) -> Result<(R, Turn<R>), Overloaded> {
        if !self.has_usher.load(Ordering::Acquire) && !self.has_usher.swap(true, Ordering::AcqRel) {
            tokio::spawn(hand_out_slots(self.receiver.clone(), Usher(Arc::clone(&self.has_usher))));
        }
        let buffer = &*self.sender.shared;
        let (caller, reply) = oneshot::channel();
        if self.sender.send(Waiting { request, caller }).await.is_ok() {
            let mut in_line = InLine { buffer, reply: None };
            let turn = in_line.reply.insert(reply).await;
            in_line.reply = None;
            if let Ok(turn) = turn {
                return Ok(turn);
            }
        }
        let (closed, retry_after) =
            buffer.with(|engine| (engine.phase() != Phase::Open, engine.retry_after()));
        Err(Overloaded {
            buffer: buffer.name.clone(),
            retry_after: retry_after.filter(|_| !closed),
            closed,
        })
    }
}

async fn hand_out_slots<R>(receiver: Receiver<Waiting<R>>, _usher: Usher) {
    while let Some(guard) = receiver.recv().await {
        let (Waiting { request, caller }, slot) = guard.into_parts();
        // If the caller has just gone, dropping the turn frees the slot.
        caller.send((request, Turn(slot))).ok();
    }
}
