//! The dead letters of a [`MemorySource`], which wait in a second queue.

use std::sync::Arc;

use super::MemorySource;
use super::queue::Receipt;
use crate::pull::{DeadLetter, DeadLetterCounts, DeadLetterPlace, Replay, Replayed, SourceError};

#[derive(Debug)]
pub struct Place<M> {
    source: MemorySource<M>,
    /// How many letters there had been when it was opened.
    end: usize,
}

impl<M: Clone + Send + 'static> MemorySource<M> {
    /// Opens the dead letters as a source for a consumer, which ends after the last of them.
    /// [`Replay`] has an example.
    ///
    /// Their times follow tokio's clock from the moment that the queue was made.
    ///
    /// # Errors
    ///
    /// If the broker is [unreachable](Self::set_reachable).
    pub async fn replay(&self, replay: Replay) -> Result<Replayed<Place<M>>, SourceError> {
        Ok(Replayed::new(self.open_place().await?, replay))
    }

    /// Counts the dead letters by their errors, and leaves them where they are.
    ///
    /// # Errors
    ///
    /// If the broker is [unreachable](Self::set_reachable).
    pub async fn count_dead_letters(
        &self,
        replay: Replay,
    ) -> Result<DeadLetterCounts, SourceError> {
        Replayed::count(self.open_place().await?, replay).await
    }

    async fn open_place(&self) -> Result<Place<M>, SourceError> {
        let broker = Arc::clone(self.place());
        let source = Self { broker, terms: super::TERMS, round_trip: self.round_trip };
        let end = source.call(async { source.reach(|queue, _| queue.published()) }).await?;
        Ok(Place { source, end })
    }
}

impl<M: Clone + Send + 'static> DeadLetterPlace for Place<M> {
    type Source = MemorySource<M>;
    type Message = M;

    fn source(&self) -> &MemorySource<M> {
        &self.source
    }

    fn open(&self, message: M, receipt: &Receipt) -> DeadLetter<M> {
        self.source.queue().history(receipt.index).map(|()| message)
    }

    fn is_new(&self, receipt: &Receipt) -> bool {
        receipt.index >= self.end
    }

    async fn is_exhausted(&self, set_aside: u64) -> Result<bool, SourceError> {
        let left = self.source.call(async { self.source.reach(|queue, _| queue.unsettled) });
        Ok(left.await? as u64 <= set_aside)
    }
}
