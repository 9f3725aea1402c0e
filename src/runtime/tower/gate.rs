//! Takes a request through the buffer, and gives it back to its caller with a worker's slot.

use std::fmt::{self, Debug};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::{Either, select};
use tokio::sync::{Notify, oneshot};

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
    post: Arc<Post>,
}

/// The job of handing out the slots. Its task ends with its runtime, and a caller starts another.
#[derive(Default)]
struct Post {
    is_filled: AtomicBool,
    vacated: Notify,
}

struct Usher {
    post: Arc<Post>,
    is_needed: bool,
}

impl Drop for Usher {
    fn drop(&mut self) {
        if self.is_needed {
            self.post.is_filled.store(false, Ordering::SeqCst);
            self.post.vacated.notify_waiters();
        }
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
        Ok(Self { sender, receiver, post: Arc::default() })
    }

    pub(super) async fn enter(&self, request: R) -> Result<(R, Turn<R>), Overloaded> {
        let mut turn = pin!(self.wait_for_turn(request));
        loop {
            let vacated = pin!(self.post.vacated.notified());
            if !self.ensure_usher() {
                let buffer = self.sender.shared.name.clone();
                return Err(Overloaded { buffer, retry_after: None, closed: true });
            }
            if let Either::Left((turn, _)) = select(turn.as_mut(), vacated).await {
                return turn;
            }
        }
    }

    /// False if this runtime has shut down, and so drops a new task at once.
    fn ensure_usher(&self) -> bool {
        let is_filled = &self.post.is_filled;
        if is_filled.load(Ordering::SeqCst) || is_filled.swap(true, Ordering::SeqCst) {
            return true;
        }
        let usher = Usher { post: Arc::clone(&self.post), is_needed: true };
        let task = tokio::spawn(hand_out_slots(self.receiver.clone(), usher));
        // An usher that has ended for another reason found the buffer closed.
        !task.is_finished()
    }

    async fn wait_for_turn(&self, request: R) -> Result<(R, Turn<R>), Overloaded> {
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

async fn hand_out_slots<R>(receiver: Receiver<Waiting<R>>, mut usher: Usher) {
    while let Some(guard) = receiver.recv().await {
        let (Waiting { request, caller }, slot) = guard.into_parts();
        // If the caller has just gone, dropping the turn frees the slot.
        caller.send((request, Turn(slot))).ok();
    }
    usher.is_needed = false;
}
