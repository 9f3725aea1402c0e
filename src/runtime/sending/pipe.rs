//! One source into several buffers, with their back-pressure reaching it.
//!
//! For map, filter and merge, use `futures` on the stream, and for chunks use [`Receiver::batches`].
//! For buffers
//! in series, send to the second from the first one's handler, and give the second an
//! [`origin`](crate::Builder::origin) so that its end-to-end time covers both.
//!
//! [`Receiver::batches`]: crate::Receiver::batches

use std::fmt::{self, Debug};
use std::pin::pin;
use std::sync::Arc;

use futures_core::Stream;
use futures_util::StreamExt;
use futures_util::future::join_all;
use parking_lot::Mutex;

use super::Sender;
use super::send::Refusals::DiscardedWhileOpen;
use crate::Refusal;
use crate::engine::Refused;
use crate::runtime::error::SendError;

/// Sends each of the stream's items to the buffer that `choose` picks for it.
///
/// A buffer that holds an item back holds up the stream, and so the other buffers. Give one that
/// must not do so a policy that never delays. What a policy refuses goes to that buffer's discard
/// hook, and its pushback is obeyed.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use pushpace::Buffer;
/// let (even, evens) = Buffer::builder("even").build()?;
/// let (odd, _odds) = Buffer::builder("odd").build()?;
/// let numbers = futures::stream::iter(0..5);
/// pushpace::pipe::route(numbers, |n| if n % 2 == 0 { &even } else { &odd }).await?;
/// assert_eq!(evens.monitor().waiting(), 3);
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// An item comes back, and routing ends, if its buffer is closed.
///
/// # Cancel safety
///
/// As for [`Sender::send`], for the one item that may be in hand.
pub async fn route<'a, T: 'a>(
    stream: impl Stream<Item = T>,
    mut choose: impl FnMut(&T) -> &'a Sender<T>,
) -> Result<(), SendError<T>> {
    let mut stream = pin!(stream);
    while let Some(item) = stream.next().await {
        choose(&item).pass_on(item, DiscardedWhileOpen).await?;
    }
    Ok(())
}

/// Names a buffer within a [`FanOut`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Branch(u64);

/// Sends a copy of each item to every buffer of a changing set. Clones share the set.
///
/// Each buffer applies its own policy. A send returns when the slowest has taken its copy, so one
/// that blocks sets the pace, and one that sheds holds nobody up. A buffer that closes leaves the
/// set.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Buffer, pipe::FanOut, policy::DropOldest};
///
/// let (to_ledger, ledger) = Buffer::builder("ledger").build()?;
/// let (to_screen, screen) = Buffer::builder("screen").capacity(1).policy(DropOldest::new()).build()?;
/// let prices = FanOut::new();
/// prices.add(to_ledger);
/// prices.add(to_screen);
/// prices.send_stream(futures::stream::iter([101, 102, 103])).await?;
/// assert_eq!(ledger.monitor().waiting(), 3);
/// assert_eq!(screen.try_recv().as_deref(), Some(&103));
/// # Ok(()) }
/// ```
pub struct FanOut<T>(Arc<Mutex<Branches<T>>>);

struct Branches<T> {
    added: u64,
    /// Replaced whole, so that a send holds no lock while it waits.
    open: Arc<[(Branch, Sender<T>)]>,
}

impl<T> FanOut<T> {
    /// An empty set.
    pub fn new() -> Self {
        let open = Arc::default();
        Self(Arc::new(Mutex::new(Branches { added: 0, open })))
    }

    /// Adds a buffer, which gets the items sent from now on.
    pub fn add(&self, sender: Sender<T>) -> Branch {
        let mut branches = self.0.lock();
        branches.added += 1;
        let branch = Branch(branches.added);
        branches.open = branches.open.iter().cloned().chain([(branch, sender)]).collect();
        branch
    }

    /// Takes a buffer out of the set. Dropping its sender lets it drain and end.
    pub fn remove(&self, branch: Branch) -> Option<Sender<T>> {
        let mut branches = self.0.lock();
        let (_, sender) = branches.open.iter().find(|(id, _)| *id == branch)?.clone();
        branches.open = (branches.open.iter().filter(|(id, _)| *id != branch).cloned()).collect();
        Some(sender)
    }

    /// How many buffers are in the set.
    pub fn len(&self) -> usize {
        self.0.lock().open.len()
    }

    /// Whether the set is empty.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<T: Clone> FanOut<T> {
    /// Offers a copy to every buffer at once, and obeys their pushback. What a policy refuses goes
    /// to that buffer's discard hook.
    ///
    /// # Errors
    ///
    /// The item comes back if no buffer is open.
    ///
    /// # Cancel safety
    ///
    /// Copies that were not yet taken go to their buffers' discard hooks.
    pub async fn send(&self, item: T) -> Result<(), SendError<T>> {
        let branches = Arc::clone(&self.0.lock().open);
        let sends =
            (branches.iter()).map(|(_, sender)| sender.pass_on(item.clone(), DiscardedWhileOpen));
        let results = join_all(sends).await;
        for ((branch, _), _) in branches.iter().zip(&results).filter(|(_, result)| result.is_err())
        {
            self.remove(*branch);
        }
        if results.iter().any(Result::is_ok) {
            return Ok(());
        }
        let refused = Refused { refusal: Refusal::Closed, retry_after: None };
        Err(SendError::new(item, refused, &"fan-out".into()))
    }

    /// Sends the stream's items until it ends.
    ///
    /// # Errors
    ///
    /// As for [`send`](Self::send), which ends the sending.
    ///
    /// # Cancel safety
    ///
    /// As for [`send`](Self::send).
    pub async fn send_stream(&self, stream: impl Stream<Item = T>) -> Result<(), SendError<T>> {
        let mut stream = pin!(stream);
        while let Some(item) = stream.next().await {
            self.send(item).await?;
        }
        Ok(())
    }
}

impl<T> Default for FanOut<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Clone for FanOut<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Debug for FanOut<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let branches = Arc::clone(&self.0.lock().open);
        f.debug_tuple("FanOut").field(&branches).finish()
    }
}
