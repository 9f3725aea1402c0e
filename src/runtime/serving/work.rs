//! What a pool runs. A new kind of handler implements `Work`, and needs nothing else of the pool.

use std::sync::Arc;

use super::handler::{HandlerOutput, Sealed};
use crate::Failure;

/// The value of a call that went well.
pub(crate) type Value<F> = <<F as Future>::Output as Sealed>::Value;

/// `T` is the input of one call: an item, or a `Vec` of them.
pub(crate) trait Work<T>: Send + Sync + 'static {
    type Call: Future<Output: Sealed> + Send + 'static;

    /// What the worker keeps of an item while the call has the rest. If the call is abandoned,
    /// this is dropped.
    type Kept: Send + 'static;

    /// Whether each item's result goes to someone, so that no failure is lost.
    fn answers(&self) -> bool {
        false
    }

    fn keep(&self, item: &mut T) -> Self::Kept;

    fn call(&self, item: T) -> Self::Call;

    /// Gets the whole result, with the slot still held, and returns the failure to count.
    fn conclude(
        &self,
        kept: Self::Kept,
        result: Result<Value<Self::Call>, Failure>,
    ) -> Option<Arc<Failure>>;
}

/// A handler that takes one item, and whose value nobody wants.
pub(crate) struct Plain<H>(pub(crate) H);

impl<T, H, F> Work<T> for Plain<H>
where
    H: Fn(T) -> F + Send + Sync + 'static,
    F: Future<Output: HandlerOutput> + Send + 'static,
{
    type Call = F;
    type Kept = ();

    #[inline]
    fn keep(&self, _: &mut T) {}

    #[inline]
    fn call(&self, item: T) -> F {
        self.0(item)
    }

    #[inline]
    fn conclude(&self, (): (), result: Result<Value<F>, Failure>) -> Option<Arc<Failure>> {
        result.err().map(Arc::new)
    }
}
