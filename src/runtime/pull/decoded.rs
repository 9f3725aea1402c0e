//! An adapter that turns a source's raw messages into the user's type.

use std::fmt::{self, Debug, Display};
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{Fetch, Notice, Settlement, Source, SourceError, Terms};
use crate::error_chain::panic_message;

/// A source whose messages are decoded once, as they arrive, so that the builder's closures and
/// the handler all get your own type.
///
/// A message that does not decode, or that makes the decoder panic, is dead-lettered at once with
/// the reason. Decoding runs in the consumer's own task, so it should be quick. The decoded type
/// must be `Clone`, so that a failed message can be retried in place.
///
/// ```
/// use pushpace::Buffer;
/// use pushpace::pull::{Decoded, MemorySource};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), pushpace::Error> {
/// let queue = MemorySource::from_iter(["1", "two", "3"]);
/// Buffer::builder("numbers")
///     .key(|number: &u32| number % 2)
///     .pull(Decoded::new(queue.clone(), |text| text.parse::<u32>()))?
///     .run_until(queue.drained(), |number| async move { println!("{number}") })
///     .await?;
/// assert_eq!(queue.dead_letters(), ["two"]);
/// # Ok(())
/// # }
/// ```
pub struct Decoded<S: Source, T> {
    source: S,
    decode: Decoder<S::Message, T>,
}

type Decoder<M, T> = Box<dyn Fn(M) -> Result<T, String> + Send + Sync>;

impl<S: Source, T> Decoded<S, T> {
    /// Wraps a source. The text of the decoder's error goes with the dead letter.
    pub fn new<E: Display>(
        source: S,
        decode: impl Fn(S::Message) -> Result<T, E> + Send + Sync + 'static,
    ) -> Self {
        let decode = move |raw| {
            let decode = || decode(raw).map_err(|error| format!("it does not decode: {error:#}"));
            catch_unwind(AssertUnwindSafe(decode)).unwrap_or_else(|payload| {
                Err(format!("the decoder panicked: {}", panic_message(&*payload)))
            })
        };
        Self { source, decode: Box::new(decode) }
    }
}

impl<S: Source, T: Clone + Send + 'static> Source for Decoded<S, T> {
    type Message = T;
    type Receipt = S::Receipt;

    fn terms(&self) -> Terms {
        Terms { decodes: true, ..self.source.terms() }
    }

    async fn fetch(&self, fetch: &Fetch<T, S::Receipt>) -> Result<(), SourceError> {
        fetch.through(&self.source, 0, |it| Some(it.map(|raw| raw.and_then(&self.decode)))).await
    }

    async fn settle(&self, batch: &[Settlement<S::Receipt>]) -> Result<(), SourceError> {
        self.source.settle(batch).await
    }

    async fn extend(&self, receipts: &[S::Receipt]) -> Result<(), SourceError> {
        self.source.extend(receipts).await
    }

    fn copy(&self, message: &T) -> Option<T> {
        Some(message.clone())
    }

    fn is_revoked(&self, receipt: &S::Receipt) -> bool {
        self.source.is_revoked(receipt)
    }

    async fn backlog(&self) -> Option<u64> {
        self.source.backlog().await
    }

    fn position(&self, receipt: &S::Receipt) -> Option<String> {
        self.source.position(receipt)
    }

    fn traceparent(&self, receipt: &S::Receipt) -> Option<String> {
        self.source.traceparent(receipt)
    }

    fn notices(&self) -> Vec<Notice> {
        self.source.notices()
    }

    fn has_ended(&self) -> bool {
        self.source.has_ended()
    }

    async fn close(&self) -> Result<(), SourceError> {
        self.source.close().await
    }
}

impl<S: Source + Debug, T> Debug for Decoded<S, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Decoded").field(&self.source).finish()
    }
}
