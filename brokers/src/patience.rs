//! A limit on each call to a broker, so that a dead connection cannot hang the consumer, and
//! the outcome of several calls.

use std::time::Duration;

use pushpace::pull::SourceError;

/// Under the five seconds that a shutdown gives the last settlements.
pub(crate) const ANSWER_TIME: Duration = Duration::from_secs(4);

/// The call's own result, or a transient error that names `broker` if it gives none in time.
pub(crate) async fn in_time<T>(
    broker: &str,
    call: impl Future<Output = Result<T, SourceError>>,
) -> Result<T, SourceError> {
    within(ANSWER_TIME, broker, call).await
}

/// As [`in_time`], for a call that is meant to take longer.
pub(crate) async fn within<T>(
    limit: Duration,
    broker: &str,
    call: impl Future<Output = Result<T, SourceError>>,
) -> Result<T, SourceError> {
    tokio::time::timeout(limit, call).await.unwrap_or_else(|_| {
        Err(SourceError::transient(format!("{broker} did not answer within {limit:?}")))
    })
}

/// The outcome of several calls: a fatal error if there is one, or else any error.
pub(crate) fn worst(
    results: impl IntoIterator<Item = Result<(), SourceError>>,
) -> Result<(), SourceError> {
    let errors = results.into_iter().filter_map(Result::err);
    errors.max_by_key(SourceError::is_fatal).map_or(Ok(()), Err)
}
