//! Handlers that take a batch.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::Map;

use super::HandlerOutput;
use super::handler::Sealed;
use super::work::{Value, Work};
use crate::sealed::Private;
use crate::{Failure, HandlerError};

/// What a handler of batches may return: one [`HandlerOutput`] for the whole batch, a `Vec` with
/// one for each item in order, or a [`PerItem`] for a call that can fail either way.
///
/// A list of results inside `Ok` does not compile, since nobody would read it. Wrap it in a
/// [`PerItem`].
///
/// ```compile_fail,E0277
/// use pushpace::{Batch, Buffer};
///
/// async fn index(documents: Vec<u32>) -> std::io::Result<Vec<std::io::Result<()>>> { todo!() }
/// Buffer::builder("documents").batches(Batch::up_to(100)).consume(futures::stream::iter(0..5), index);
/// ```
#[diagnostic::on_unimplemented(
    message = "a handler of batches cannot return `{Self}`",
    label = "this must give `()`, `Result<(), E>`, a `Vec` with one of those for each item, or a `PerItem`",
    note = "nobody would read a value inside `Ok`, and it could hide an error",
    note = "wrap a `Result<Vec<Result<(), E>>, F>` in `PerItem`: `async move {{ PerItem(store(batch).await) }}`",
    note = "flatten a `Result` inside a `Result`, as from `timeout` or `spawn_blocking`, with `?`: `async move {{ timeout(limit, store(batch)).await? }}`",
    note = "drop a value that is of no use with `.map(drop)`, or end the handler with `Ok(())`"
)]
pub trait BatchOutput: SealedBatch {}

#[diagnostic::do_not_recommend]
impl<O: SealedBatch> BatchOutput for O {}

/// The result of a batch that may fail whole, and otherwise has a result for each item.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), pushpace::Error> {
/// use pushpace::{Batch, Buffer, Outcome, PerItem};
///
/// async fn index(documents: Vec<u32>) -> std::io::Result<Vec<Result<(), &'static str>>> {
///     Ok(documents.iter().map(|&id| if id == 2 { Err("too long") } else { Ok(()) }).collect())
/// }
/// let report = Buffer::builder("documents")
///     .on_give_up(|document| eprintln!("{}", document.failure()))
///     .batches(Batch::up_to(100))
///     .consume(futures::stream::iter(0..5), |batch| async { PerItem(index(batch).await) })
///     .await?;
/// assert_eq!(report.counts().handled_with(Outcome::Failed), 1);
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct PerItem<O, E>(pub Result<Vec<O>, E>);

/// The failure of each item, if the handler told them apart.
type ByItem = Option<Vec<Option<Arc<Failure>>>>;

/// A batch's result in the one form that the pool takes.
pub struct Judged(Result<ByItem, Failure>);

impl Sealed for Judged {
    type Value = ByItem;

    fn into_result(self, _: Private) -> Result<ByItem, Failure> {
        self.0
    }
}

pub trait SealedBatch {
    fn judged(self, _: Private) -> Judged;
}

impl<O: HandlerOutput> SealedBatch for O {
    fn judged(self, _: Private) -> Judged {
        Judged(self.into_result(Private).map(|_| None))
    }
}

impl<O: HandlerOutput> SealedBatch for Vec<O> {
    fn judged(self, _: Private) -> Judged {
        let failure = |output: O| output.into_result(Private).err().map(Arc::new);
        Judged(Ok(Some(self.into_iter().map(failure).collect())))
    }
}

impl<O: HandlerOutput, E: Into<HandlerError>> SealedBatch for PerItem<O, E> {
    fn judged(self, _: Private) -> Judged {
        match self.0 {
            Ok(outputs) => outputs.judged(Private),
            Err(error) => Judged(Err(Failure::error(error.into()))),
        }
    }
}

pub(crate) fn miscount(results: usize, size: usize) -> Failure {
    Failure::error(format!("it gave {results} results for a batch of {size}").into())
}

pub(crate) struct Batched<H>(pub(crate) H);

impl<T, H, F> Work<Vec<T>> for Batched<H>
where
    H: Fn(Vec<T>) -> F + Send + Sync + 'static,
    F: Future<Output: BatchOutput> + Send + 'static,
{
    type Call = Map<F, fn(F::Output) -> Judged>;
    /// The size of the batch.
    type Kept = usize;

    fn keep(&self, items: &mut Vec<T>) -> usize {
        items.len()
    }

    fn call(&self, items: Vec<T>) -> Self::Call {
        self.0(items).map(|output| output.judged(Private))
    }

    fn conclude(
        &self,
        size: usize,
        result: Result<Value<Self::Call>, Failure>,
    ) -> Option<Arc<Failure>> {
        let failure = match result {
            Ok(Some(results)) if results.len() != size => Some(miscount(results.len(), size)),
            Ok(results) => results.and_then(Failure::by_item),
            Err(failure) => Some(failure),
        };
        failure.map(Arc::new)
    }
}
