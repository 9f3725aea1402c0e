//! Request and reply over batches.

use std::fmt::{self, Debug};
use std::future::pending;

use tokio::sync::oneshot;

use super::Unanswered;
use super::question::{Destination, Question};
use super::work::InBatches;
use crate::runtime::reply::reply_to;
use crate::runtime::sending::{Refusals, SendFuture};
use crate::{
    Batches, Builder, ConfigError, Controller, Error, HandlerError, Monitor, Report, Sender,
};

/// Sends an item to a handler of batches, and waits for that item's own answer. It comes from
/// [`Batches::serve`], which has an example.
///
/// Clone it for each caller. The items of callers that ask at about the same time are served by one
/// call. The buffer closes when the last clone is dropped.
pub struct Asker<T, V> {
    tx: Sender<Question<T, V>>,
}

impl<T: Clone + Send + 'static> Batches<Builder<T>> {
    /// Builds a buffer for requests and replies. The handler must give one value for each item, in
    /// order, and any other number of values fails the batch.
    ///
    /// It returns an [`Asker`] for the callers, and a future that runs the handler until every
    /// `Asker` has been dropped. Spawn that future, or nobody gets an answer.
    ///
    /// If a batch fails, parts of it run again from clones of the items, so that only the callers whose
    /// items are bad get the error. With [`retry`](Builder::retry) they wait for their retries first.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Batch, Buffer};
    ///
    /// async fn square(numbers: Vec<u32>) -> std::io::Result<Vec<u32>> {
    ///     Ok(numbers.iter().map(|n| n * n).collect())
    /// }
    /// let (asker, serving) = Buffer::builder("squares").batches(Batch::fixed(64)).serve(square)?;
    /// tokio::spawn(serving);
    /// assert_eq!(tokio::try_join!(asker.ask(2), asker.ask(3))?, (4, 9));
    /// assert_eq!(asker.monitor().snapshot().batches().unwrap().batches(), 1);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If a setting or the [`Batch`](crate::Batch) is invalid.
    #[expect(clippy::type_complexity, reason = "an alias cannot name the future")]
    pub fn serve<V, E, H, F>(
        mut self,
        handler: H,
    ) -> Result<
        (Asker<T, V>, impl Future<Output = Result<Report, Error>> + Send + 'static),
        ConfigError,
    >
    where
        V: Send + 'static,
        E: Into<HandlerError> + 'static,
        H: Fn(Vec<T>) -> F + Send + Sync + 'static,
        F: Future<Output = Result<Vec<V>, E>> + Send + 'static,
    {
        self.0.hooks.copier = Some(Box::new(|item| Some(item.clone())));
        let (tx, rx) = self.0.for_questions().build()?;
        Ok((Asker { tx }, rx.consumer().drive::<Vec<_>>(pending::<()>(), InBatches(handler))))
    }
}

impl<T, V> Asker<T, V> {
    /// Offers an item, as [`Sender::send`] does, and waits for its value.
    ///
    /// # Errors
    ///
    /// If the item is refused or discarded, or its handler fails.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, an item that is still waiting leaves the buffer and costs no work.
    /// One whose batch has started is served, but not retried, and its value is dropped.
    pub async fn ask(&self, item: T) -> Result<V, Unanswered> {
        let (caller, answer) = oneshot::channel();
        let question = Question::new(item, Destination::Caller(caller));
        let mut send = SendFuture::new(&self.tx.shared, question, Refusals::Returned);
        (&mut send).await.map_err(|error| Unanswered::Refused(error.map(drop)))?;
        let answer = reply_to(&self.tx.shared, send.sending.ticket, answer).await;
        answer.unwrap_or(Err(Unanswered::Abandoned))
    }

    /// A view of the buffer.
    pub fn monitor(&self) -> Monitor {
        self.tx.monitor()
    }

    /// A handle that retunes, closes or shuts down the buffer. The items that its shutdown takes
    /// back count as [abandoned](Unanswered::Abandoned) for those who asked.
    pub fn controller(&self) -> Controller<T>
    where
        T: 'static,
        V: 'static,
    {
        self.tx.controller().map(|question| question.item)
    }
}

impl<T, V> Clone for Asker<T, V> {
    fn clone(&self) -> Self {
        Self { tx: self.tx.clone() }
    }
}

impl<T, V> Debug for Asker<T, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Asker").field(&self.tx.shared.name).finish()
    }
}
