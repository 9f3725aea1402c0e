//! A place in the buffer, taken before its item exists.

use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::task::{Poll, Waker, ready};

use tokio::task::coop;

use super::Sender;
use super::send::{Refusals, SendFuture, Sent, park};
use crate::engine::{Command, Entry, Request, Reservation, Waiter, WaiterId};
use crate::runtime::error::SendError;
use crate::runtime::shared::Shared;

/// A place in the buffer for one item, from [`Sender::reserve`] or [`Sender::try_reserve`].
/// Dropping it gives the place back.
///
/// ```
/// # use pushpace::Buffer;
/// let (tx, _rx) = Buffer::builder::<u32>("jobs").capacity(1).build()?;
/// let permit = tx.try_reserve()?;
/// assert!(tx.try_reserve().is_err());
/// drop(permit);
/// assert!(tx.try_reserve().is_ok());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct Permit<T> {
    sender: Sender<T>,
    place: Option<Reservation>,
}

/// Leaves the line if it is dropped unfinished.
struct Reserving<'a, T> {
    sender: &'a Sender<T>,
    waiter_id: Option<WaiterId>,
}

impl<T> Sender<T> {
    /// Waits for a place in the buffer, so that you need not give up the item, or even make it,
    /// until there is room. A policy that discards gives a permit at once, and judges the item when
    /// it is sent.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").build()?;
    /// let permit = tx.reserve().await?;
    /// permit.send(1_u32)?;
    /// assert_eq!(rx.try_recv().as_deref(), Some(&1));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the policy refuses, which counts as an offer that was returned, or the buffer is closed.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses only its turn in the line.
    pub fn reserve(&self) -> impl Future<Output = Result<Permit<T>, SendError<()>>> + Unpin {
        let mut reserving = Reserving { sender: self, waiter_id: None };
        poll_fn(move |cx| {
            let budget = ready!(coop::poll_proceed(cx));
            let result = ready!(reserving.poll(Some(cx.waker())));
            budget.made_progress();
            Poll::Ready(result)
        })
    }

    /// Takes a place without waiting.
    ///
    /// # Errors
    ///
    /// As for [`reserve`](Self::reserve), and also if that would have had to wait.
    pub fn try_reserve(&self) -> Result<Permit<T>, SendError<()>> {
        let mut reserving = Reserving { sender: self, waiter_id: None };
        match reserving.poll(None) {
            Poll::Ready(result) => result,
            Poll::Pending => unreachable!("a sender that will not wait is never made to"),
        }
    }
}

impl<T> Reserving<'_, T> {
    fn poll(&mut self, waker: Option<&Waker>) -> Poll<Result<Permit<T>, SendError<()>>> {
        let shared: &Shared<T> = &self.sender.shared;
        let request = self.waiter_id.take().map_or(Request::Place, Request::Again);
        let reserve =
            shared.timed(|stock| stock.core.enter(request, waker.map(|_| Waiter::Future)));
        match reserve {
            Entry::Granted(place) => {
                Poll::Ready(Ok(Permit { sender: self.sender.clone(), place: Some(place) }))
            }
            Entry::Refused(refused) => Poll::Ready(Err(SendError::new((), refused, &shared.name))),
            Entry::Admitted { .. } | Entry::Discarded(_) => {
                unreachable!("a reservation has no item")
            }
            Entry::Wait(waiter_id) => {
                let waiter_id = self.waiter_id.insert(waiter_id);
                if let Some(waker) = waker {
                    park(shared, waiter_id, waker);
                }
                Poll::Pending
            }
        }
    }
}

impl<T> Drop for Reserving<'_, T> {
    fn drop(&mut self) {
        if self.waiter_id.is_some() {
            self.sender
                .shared
                .command(Command::Cancel { waiter_id: self.waiter_id.take(), has_item: false });
        }
    }
}

impl<T> Permit<T> {
    /// Puts the item in its place, without waiting.
    ///
    /// # Errors
    ///
    /// The item comes back if the buffer has closed meanwhile. It also does if its weight or its
    /// key has no room, since a permit cannot know those.
    pub fn send(mut self, item: T) -> Result<Sent, SendError<T>> {
        let shared = &self.sender.shared;
        SendFuture::new(shared, item, Refusals::Returned).sending.redeem(shared, &mut self.place)
    }
}

impl<T> Drop for Permit<T> {
    fn drop(&mut self) {
        if let Some(place) = self.place.take() {
            self.sender.shared.command(Command::Release(place));
        }
    }
}

impl<T> Debug for Permit<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Permit").field(&self.sender.shared.name).finish()
    }
}
