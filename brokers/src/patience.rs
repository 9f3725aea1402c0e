//! A limit on each call to a broker, so that a dead connection cannot hang the consumer.

use std::time::Duration;

use pushpace::pull::SourceError;

/// Under the five seconds that a shutdown gives the last settlements.
pub(crate) const ANSWER_TIME: Duration = Duration::from_secs(4);

/// The call's own result, or a transient error that names `broker` if it gives none in time.
pub(crate) async fn in_time<T>(
    broker: &str,
    call: impl Future<Output = Result<T, SourceError>>,
) -> Result<T, SourceError> {
    tokio::time::timeout(ANSWER_TIME, call).await.unwrap_or_else(|_| {
        Err(SourceError::transient(format!("{broker} did not answer within {ANSWER_TIME:?}")))
    })
}
