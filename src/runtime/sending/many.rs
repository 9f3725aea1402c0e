//! Sending many items in one call.

use std::vec;

use super::Sender;
use super::send::{Refusals, Sending};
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
                let Some(item) = items.next() else { return Ok(()) };
                if let Err(error) = self.send(item).await {
                    return Err(error.map(|item| std::iter::once(item).chain(items).collect()));
                }
            }
        }
    }
}
