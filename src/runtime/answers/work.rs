//! Handlers whose values go to the replies of their questions.

use std::sync::Arc;

use futures_util::future::{ErrInto, TryFutureExt};

use super::Unanswered;
use super::question::{Question, Reply};
use crate::runtime::serving::{Work, miscount};
use crate::{Failure, HandlerError};

pub(super) struct OneByOne<H>(pub(super) H);

impl<T, V, E, H, F> Work<Question<T, V>> for OneByOne<H>
where
    V: Send + 'static,
    E: Into<HandlerError> + 'static,
    H: Fn(T) -> F + Send + Sync + 'static,
    F: Future<Output = Result<V, E>> + Send + 'static,
{
    type Call = ErrInto<F, HandlerError>;
    type Kept = Arc<Reply<V>>;

    fn answers(&self) -> bool {
        true
    }

    fn keep(&self, question: &mut Question<T, V>) -> Self::Kept {
        Arc::clone(&question.reply)
    }

    fn call(&self, question: Question<T, V>) -> Self::Call {
        self.0(question.item).err_into()
    }

    fn conclude(&self, reply: Self::Kept, result: Result<V, Failure>) -> Option<Arc<Failure>> {
        let result = result.map_err(Arc::new);
        let failure = result.as_ref().err().cloned();
        reply.set(result.map_err(Unanswered::Failed));
        failure
    }
}

pub(super) struct InBatches<H>(pub(super) H);

impl<T, V, E, H, F> Work<Vec<Question<T, V>>> for InBatches<H>
where
    V: Send + 'static,
    E: Into<HandlerError> + 'static,
    H: Fn(Vec<T>) -> F + Send + Sync + 'static,
    F: Future<Output = Result<Vec<V>, E>> + Send + 'static,
{
    type Call = ErrInto<F, HandlerError>;
    type Kept = Vec<Arc<Reply<V>>>;

    fn answers(&self) -> bool {
        true
    }

    fn keep(&self, questions: &mut Vec<Question<T, V>>) -> Self::Kept {
        questions.iter().map(|question| Arc::clone(&question.reply)).collect()
    }

    fn call(&self, questions: Vec<Question<T, V>>) -> Self::Call {
        let items = questions.into_iter().map(|question| question.item).collect();
        self.0(items).err_into()
    }

    fn conclude(
        &self,
        replies: Self::Kept,
        result: Result<Vec<V>, Failure>,
    ) -> Option<Arc<Failure>> {
        let failure = Arc::new(match result {
            Ok(values) if values.len() == replies.len() => {
                replies.into_iter().zip(values).for_each(|(reply, value)| reply.set(Ok(value)));
                return None;
            }
            // Any of them might reach the wrong caller.
            Ok(values) => miscount(values.len(), replies.len()),
            Err(failure) => failure,
        });
        replies.iter().for_each(|reply| reply.set(Err(Unanswered::Failed(Arc::clone(&failure)))));
        Some(failure)
    }
}
