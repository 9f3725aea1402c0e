//! Takes a request through the buffer, and gives it back to its caller with a worker's slot.

use std::any::Any;
use std::ops::Deref;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::error::Overloaded;
use crate::engine::{CallId, Command, Entry, Phase, Step, Tags, Waiter, WaiterId};
use crate::runtime::reply::reply_to;
use crate::runtime::sending::{Refusals, SendFuture};
use crate::runtime::serving::{Taken, take};
use crate::runtime::shared::{AtomicUsize, Done, Kept, Shared, Stock, shielded};
use crate::{Builder, ConfigError, Failure, HandlerError, Receiver, Sender};

/// A request that waits for its turn. Dropping it fails its call.
pub(super) struct Waiting<R> {
    pub(super) request: R,
    /// One that can start at once needs none.
    caller: Option<oneshot::Sender<(R, OwnedTurn<R>)>>,
}

/// The caller gets the error, and the buffer only its class, if it has one.
pub(super) fn failure_of(error: &dyn Any) -> Failure {
    let class = error.downcast_ref::<HandlerError>().map(HandlerError::without_cause);
    Failure::error(class.unwrap_or_else(|| "the service failed".into()))
}

/// A worker's slot, whose call was given up if it is dropped. It owns a handle on the buffer while
/// it is on its way to its caller, and borrows one after.
pub(super) struct Turn<R, B: Deref<Target = Shared<Waiting<R>>>> {
    buffer: B,
    slot: Option<CallId>,
}

type OwnedTurn<R> = Turn<R, Arc<Shared<Waiting<R>>>>;
type BorrowedTurn<'a, R> = Turn<R, &'a Shared<Waiting<R>>>;

impl<R, B: Deref<Target = Shared<Waiting<R>>>> Turn<R, B> {
    #[inline]
    pub(super) fn end(&mut self, failure: Option<Failure>) {
        let Some(call) = self.slot.take() else { return };
        let Some(failure) = failure.map(Arc::new) else {
            return self.buffer.finish(call, Done::ok());
        };
        self.buffer.report_failure(&call, &failure);
        self.buffer.finish(call, Done::failed(failure, Vec::new()));
    }
}

impl<R, B: Deref<Target = Shared<Waiting<R>>>> Drop for Turn<R, B> {
    fn drop(&mut self) {
        if self.slot.is_some() && std::thread::panicking() {
            self.end(Some(Failure::panic("the service")));
        } else if let Some(call) = self.slot.take() {
            self.buffer.finish(call, Done::abandoned(Vec::new()));
        }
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
        let mut take_or_park = |stock: &mut Stock<Waiting<R>>| {
            let taken = take::<_, Waiting<R>>(stock, None, None, waiter_id);
            if matches!(taken, Taken::Wait) {
                let waker = Waker::from(Arc::clone(self));
                stock.core.command(Command::ParkReceiver(waiter_id, Waiter::Dedicated, waker));
            }
            taken
        };
        while let Taken::Call(Waiting { request, caller }, slot) = buffer.timed(&mut take_or_park) {
            let turn = Turn { buffer: Arc::clone(&buffer), slot: Some(slot) };
            // If the caller has just gone, dropping the turn frees the slot.
            shielded(|| caller?.send((request, turn)).ok());
        }
    }
}

pub(super) struct Turns<R> {
    pub(super) sender: Sender<Waiting<R>>,
    pub(super) timeout: Option<Duration>,
    _receiver: Receiver<Waiting<R>>,
}

impl<R: Send + 'static> Turns<R> {
    pub(super) fn new(builder: Builder<R>) -> Result<Self, ConfigError> {
        if builder.hooks.on_give_up.is_some() {
            let valid = "unset for a tower layer, whose callers get the errors";
            return Err(ConfigError::new("on_give_up", format_args!("set"), valid));
        }
        if builder.settings.retry.is_some() {
            let valid =
                "unset for a tower layer, whose callers get the errors; use tower's own retry";
            return Err(ConfigError::new("retry", format_args!("set"), valid));
        }
        let (mut builder, hooks) = builder.within(|waiting: &Waiting<R>| &waiting.request);
        builder.settings.callers_get_errors = true;
        if let Some(hook) = hooks.on_discard {
            builder = builder.on_discard(move |waiting, reason| hook(waiting.request, reason));
        }
        let (sender, _receiver) = builder.build()?;
        sender.shared.command(Command::Pool { begins: true });
        let buffer = Arc::downgrade(&sender.shared);
        Arc::new(HandOver { buffer, waiter_id: Mutex::new(None), wakes: AtomicUsize::new(0) })
            .wake();
        let timeout = sender.shared.view(|view| view.settings().handler_timeout);
        Ok(Self { sender, timeout, _receiver })
    }

    pub(super) async fn wait_for(
        &self,
        request: R,
    ) -> Result<(R, BorrowedTurn<'_, R>), Overloaded> {
        let buffer = &*self.sender.shared;
        let mut waiting = Waiting { request, caller: None };
        let mut tagged = buffer.tag(&waiting);
        let offered = buffer.lock_for(Some(Step::Offer)).run(|stock| {
            stock.prepare(tagged.luggage.as_deref());
            match stock.core.enter_to_run(&tagged.tags) {
                (Entry::Admitted { ticket, .. }, Some(call)) => {
                    stock.put(ticket.token, Kept { item: None, luggage: tagged.luggage.take() });
                    Ok((waiting.request, call))
                }
                (entry, _) => {
                    let (caller, reply) = oneshot::channel();
                    waiting.caller = Some(caller);
                    let mut send = SendFuture::new(buffer, waiting, Refusals::Returned);
                    send.sending.luggage = tagged.luggage.take();
                    let entry = send.sending.stow(stock, entry);
                    Err((send, entry, reply))
                }
            }
        });
        match offered {
            Ok((request, call)) => Ok((request, Turn { buffer, slot: Some(call) })),
            Err((send, entry, reply)) => Box::pin(self.queue_up(send, entry, reply)).await,
        }
    }

    async fn queue_up(
        &self,
        mut send: SendFuture<'_, Waiting<R>>,
        entry: Entry,
        reply: oneshot::Receiver<(R, OwnedTurn<R>)>,
    ) -> Result<(R, BorrowedTurn<'_, R>), Overloaded> {
        let buffer = &*self.sender.shared;
        let sent = match send.sending.resolve(buffer, entry, None) {
            Poll::Ready(sent) => sent,
            Poll::Pending => (&mut send).await,
        };
        let overloaded =
            |retry_after, closed| Overloaded { buffer: buffer.name.clone(), retry_after, closed };
        sent.map_err(|error| overloaded(error.retry_after(), error.is_closed()))?;
        match reply_to(buffer, send.sending.ticket, reply).await {
            Some((request, mut turn)) => Ok((request, Turn { buffer, slot: turn.slot.take() })),
            None => Err(buffer.view(|view| match view.phase() {
                Phase::Open => overloaded(view.retry_after(&Tags::NONE), false),
                _ => overloaded(None, true),
            })),
        }
    }
}
