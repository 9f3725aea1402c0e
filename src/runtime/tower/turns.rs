//! Takes a request through the buffer, and gives it back to its caller with a worker's slot.

use std::any::Any;
use std::fmt::{self, Debug};
use std::ops::Deref;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::error::Overloaded;
use crate::engine::{Ending, Failed, Phase, QueuedId, Refused, SlotId, Take, Waiter, WaiterId};
use crate::runtime::serving::finish;
use crate::runtime::shared::{AtomicUsize, Core, Shared, shielded};
use crate::{Builder, ConfigError, Failure, HandlerError, Outcome, Receiver, Refusal, Sender};

/// A request that waits in a [`BufferLayer`](super::BufferLayer)'s buffer. You meet one only when a
/// [shutdown](crate::Controller::shutdown) hands it back. Dropping it fails its call.
pub struct Waiting<R> {
    request: R,
    caller: oneshot::Sender<(R, OwnedTurn<R>)>,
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

/// A worker's slot, whose call was given up if it is dropped. It owns a handle on the buffer while
/// it is on its way to its caller, and borrows one after.
pub(super) struct Turn<R, B: Deref<Target = Shared<Waiting<R>>>> {
    buffer: B,
    slot: Option<SlotId>,
}

type OwnedTurn<R> = Turn<R, Arc<Shared<Waiting<R>>>>;
type BorrowedTurn<'a, R> = Turn<R, &'a Shared<Waiting<R>>>;

impl<R, B: Deref<Target = Shared<Waiting<R>>>> Turn<R, B> {
    /// The caller gets the error, and the buffer only its class, if it has one.
    pub(super) fn end_with(mut self, error: Option<&dyn Any>) {
        self.end(match error.map(<dyn Any>::downcast_ref::<HandlerError>) {
            None => Ending::OK,
            Some(None) => Ending::Plain(Outcome::Failed),
            Some(Some(error)) => {
                let failure = Arc::new(Failure::error(error.without_cause()));
                Ending::Failed(Box::new(Failed { failure, copies: Vec::new() }))
            }
        });
    }

    fn end(&mut self, ending: Ending<Waiting<R>>) {
        if let Some(slot) = self.slot.take() {
            finish(&self.buffer, slot, ending);
        }
    }
}

impl<R, B: Deref<Target = Shared<Waiting<R>>>> Drop for Turn<R, B> {
    fn drop(&mut self) {
        let is_panic = std::thread::panicking();
        self.end(Ending::Plain(if is_panic { Outcome::Panicked } else { Outcome::Abandoned }));
    }
}

/// The buffer's one receiver. It is a waker and no task, so it runs on whichever thread makes a
/// request startable, and needs no runtime to stay alive.
struct HandOver<R> {
    buffer: Weak<Shared<Waiting<R>>>,
    waiter_id: Mutex<Option<WaiterId>>,
    /// Wakes that are not yet answered. Whoever raises it from zero answers them all, so a wake
    /// that a hand-over itself causes does not recurse.
    wakes: AtomicUsize,
}

impl<R: Send + 'static> Wake for HandOver<R> {
    fn wake(self: Arc<Self>) {
        if self.wakes.fetch_add(1, Ordering::AcqRel) > 0 {
            return;
        }
        let mut wakes = 1;
        while wakes > 0 {
            self.start_all();
            wakes = self.wakes.fetch_sub(wakes, Ordering::AcqRel) - wakes;
        }
    }
}

impl<R: Send + 'static> HandOver<R> {
    fn start_all(self: &Arc<Self>) {
        let Some(buffer) = self.buffer.upgrade() else { return };
        let waiter_id = &mut *self.waiter_id.lock();
        let mut take_or_park = |engine: &mut Core<Waiting<R>>| {
            let take = engine.take(waiter_id);
            if matches!(take, Take::Wait) {
                engine.park_receiver(waiter_id, Waiter::Dedicated, Waker::from(Arc::clone(self)));
            }
            take
        };
        while let Take::Item(Waiting { request, caller }, slot) = buffer.timed(&mut take_or_park) {
            let turn = Turn { buffer: Arc::clone(&buffer), slot: Some(slot) };
            // If the caller has just gone, dropping the turn frees the slot.
            shielded(|| caller.send((request, turn)).ok());
        }
    }
}

/// Takes the request out of the queue if its caller goes away.
struct InQueue<'a, R> {
    buffer: &'a Shared<Waiting<R>>,
    place: Option<QueuedId>,
}

impl<R> Drop for InQueue<'_, R> {
    fn drop(&mut self) {
        if let Some(place) = self.place {
            drop(self.buffer.timed(|engine| engine.withdraw(place)));
        }
    }
}

pub(super) struct Turns<R> {
    pub(super) sender: Sender<Waiting<R>>,
    _receiver: Receiver<Waiting<R>>,
}

impl<R: Send + 'static> Turns<R> {
    pub(super) fn new(builder: Builder<R>) -> Result<Self, ConfigError> {
        if builder.settings.retry.is_some() {
            let valid =
                "unset for a tower layer, whose callers get the errors; use tower's own retry";
            return Err(ConfigError::new("retry", format_args!("set"), valid));
        }
        let (mut builder, hooks) = builder.within(Waiting::request);
        (builder.settings.withdrawable, builder.settings.refuses_in_outage) = (true, true);
        if let Some(hook) = hooks.on_discard {
            builder = builder.on_discard(move |waiting, reason| hook(waiting.request, reason));
        }
        let (sender, _receiver) = builder.build()?;
        sender.shared.with(|engine| engine.add_pool());
        let buffer = Arc::downgrade(&sender.shared);
        Arc::new(HandOver { buffer, waiter_id: Mutex::new(None), wakes: AtomicUsize::new(0) })
            .wake();
        Ok(Self { sender, _receiver })
    }

    /// A slot without the queue and the hand-over, for an untimed request that carries nothing.
    #[inline]
    pub(super) fn take_free(&self) -> Option<BorrowedTurn<'_, R>> {
        let buffer = &*self.sender.shared;
        let may_try = buffer.may_skip_clock() && buffer.hooks.tagger.is_empty();
        let slot = may_try.then(|| buffer.with(|engine| engine.start_at_once()))??;
        Some(Turn { buffer, slot: Some(slot) })
    }

    pub(super) async fn wait_for(
        &self,
        request: R,
    ) -> Result<(R, BorrowedTurn<'_, R>), Overloaded> {
        let buffer = &*self.sender.shared;
        let (caller, reply) = oneshot::channel();
        let waiting = Waiting { request, caller };
        let tags = buffer.hooks.tagger.tags(&waiting);
        let (offer, started) = buffer.timed(|engine| engine.offer_to_start(waiting, tags));
        if let Some((Waiting { request, .. }, slot)) = started {
            return Ok((request, Turn { buffer, slot: Some(slot) }));
        }
        let refused = match self.sender.finish_send(offer).await {
            Ok(place) => {
                let mut in_queue = InQueue { buffer, place };
                let turn = reply.await;
                in_queue.place = None;
                if let Ok((request, mut turn)) = turn {
                    return Ok((request, Turn { buffer, slot: turn.slot.take() }));
                }
                buffer.with(|engine| match engine.phase() {
                    Phase::Open => {
                        Refused { refusal: Refusal::Full, retry_after: engine.retry_after() }
                    }
                    _ => Refused { refusal: Refusal::Closed, retry_after: None },
                })
            }
            Err(error) => Refused { refusal: error.reason(), retry_after: error.retry_after() },
        };
        Err(Overloaded {
            buffer: buffer.name.clone(),
            retry_after: refused.retry_after,
            closed: matches!(refused.refusal, Refusal::Closed | Refusal::Overflowed),
        })
    }
}
