//! Sending many items in one call.

use std::task::Poll;
use std::vec;

use super::Sender;
use super::send::{Refusals, SendFuture, Sending};
use crate::engine::{Entry, Request, Step, Tags, Waiter};
use crate::runtime::error::SendError;
use crate::runtime::shared::Shared;

/// Gives the items that are not yet sent to the discard hook, if it is dropped with any.
struct Unsent<'a, T> {
    shared: &'a Shared<T>,
    items: vec::IntoIter<T>,
}

impl<T> Drop for Unsent<'_, T> {
    fn drop(&mut self) {
        for item in &mut self.items {
            Sending::new(item, Refusals::Returned).cancel(self.shared);
        }
    }
}

/// The most items that are sent under one lock, so that no other task waits long for it.
const RUN: usize = 128;

/// Sends items under one lock, and returns the first that is not simply admitted. It sends none if
/// items have tags, since the user's closures may not run under the lock.
fn send_run<'a, T>(
    shared: &'a Shared<T>,
    items: &mut vec::IntoIter<T>,
) -> Option<(SendFuture<'a, T>, Entry)> {
    if items.len() < 2 || !shared.hooks.tagger.is_empty() || shared.carries_spans() {
        return None;
    }
    shared.timed(|stock| {
        items.take(RUN).find_map(|item| {
            // One that cannot take it makes do with the same reading of the clock.
            stock.core.try_short_cut(Step::Offer);
            let mut send = SendFuture::new(shared, item, Refusals::Returned);
            let entry = send.sending.enter(stock, Request::Item(&Tags::NONE), Some(Waiter::Future));
            (!matches!(entry, Entry::Admitted { .. })).then_some((send, entry))
        })
    })
}

impl<T> Sender<T> {
    /// Sends the items in order, as [`send`](Self::send) would one by one.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Buffer, policy::Reject};
    ///
    /// let (tx, _rx) = Buffer::builder("rows").capacity(3).policy(Reject::new()).build()?;
    /// assert_eq!(tx.send_many(0..5_u32).await.unwrap_err().into_inner(), [3, 4]);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The first item that is refused comes back, and with it the rest, which were not offered.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped unfinished, the items that are left go to the discard hook as
    /// [`Cancelled`](crate::DiscardReason::Cancelled).
    pub fn send_many(
        &self,
        items: impl IntoIterator<Item = T>,
    ) -> impl Future<Output = Result<(), SendError<Vec<T>>>> {
        let unsent = Unsent { shared: &self.shared, items: Vec::from_iter(items).into_iter() };
        async move {
            let Unsent { items, .. } = &mut { unsent };
            loop {
                let sent = match send_run(&self.shared, items) {
                    Some((mut send, entry)) => {
                        match send.sending.resolve(&self.shared, entry, None) {
                            Poll::Ready(sent) => sent,
                            Poll::Pending => send.await,
                        }
                    }
                    None => match items.next() {
                        Some(item) => self.send(item).await,
                        None => return Ok(()),
                    },
                };
                if let Err(error) = sent {
                    return Err(error.map(|item| std::iter::once(item).chain(items).collect()));
                }
            }
        }
    }
}
