//! A limit on each call, and which of SQS's errors will pass.

use std::error::Error;
use std::time::Duration;

use aws_sdk_sqs::error::{ProvideErrorMetadata, SdkError};
use futures_util::TryFutureExt;
use pushpace::pull::SourceError;

use crate::patience::{ANSWER_TIME, within};

/// The codes that no waiting will mend. A token that has expired is not among them, since the
/// client's provider renews it.
const LASTING: [&str; 24] = [
    "AccessDenied",
    "AccessDeniedException",
    "InvalidAddress",
    "InvalidClientTokenId",
    "InvalidMessageContents",
    "InvalidParameterValue",
    "InvalidSecurity",
    "KMS.AccessDeniedException",
    "KMS.DisabledException",
    "KMS.InvalidKeyUsageException",
    "KMS.InvalidStateException",
    "KMS.NotFoundException",
    "KMS.OptInRequired",
    "KmsAccessDenied",
    "KmsDisabled",
    "KmsInvalidKeyUsage",
    "KmsInvalidState",
    "KmsNotFound",
    "KmsOptInRequired",
    "NonExistentQueue",
    "QueueDoesNotExist",
    "SignatureDoesNotMatch",
    "UnrecognizedClientException",
    "UnsupportedOperation",
];

pub(super) fn call<T, E: Error + ProvideErrorMetadata + 'static>(
    queue: &str,
    request: impl Future<Output = Result<T, SdkError<E>>>,
) -> impl Future<Output = Result<T, SourceError>> {
    call_within(ANSWER_TIME, queue, request)
}

pub(super) fn call_within<T, E: Error + ProvideErrorMetadata + 'static>(
    limit: Duration,
    queue: &str,
    request: impl Future<Output = Result<T, SdkError<E>>>,
) -> impl Future<Output = Result<T, SourceError>> {
    // The client's futures are so large that a few, nested in ours, overflow a debug build's stack.
    within(limit, "SQS", Box::pin(request).map_err(|error| classify(queue, error)))
}

fn classify<E: Error + ProvideErrorMetadata + 'static>(
    queue: &str,
    error: SdkError<E>,
) -> SourceError {
    let (is_lasting, reason) = match (error.code(), error.raw_response()) {
        (Some(code), _) => (is_lasting(code), format!("{code}: {}", error.message().unwrap_or(""))),
        // Not in SQS's format, as from a proxy or a gateway in front of it.
        (None, Some(response)) if !response.status().is_success() => {
            let body = String::from_utf8_lossy(response.body().bytes().unwrap_or_default());
            let status = response.status().as_u16();
            (matches!(status, 401 | 403), format!("HTTP status {status}: {body:.300}"))
        }
        // The error itself names only its kind, such as "dispatch failure".
        (None, _) => {
            let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
            let text = causes.map(ToString::to_string).collect::<Vec<_>>().join(": ");
            (matches!(error, SdkError::ConstructionFailure(_)), text)
        }
    };
    failure(queue, is_lasting, &reason)
}

pub(super) fn is_lasting(code: &str) -> bool {
    LASTING.contains(&bare(code))
}

/// Some codes keep a prefix from SQS's older protocol.
pub(super) fn bare(code: &str) -> &str {
    code.trim_start_matches("AWS.SimpleQueueService.")
}

pub(super) fn failure(queue: &str, is_lasting: bool, reason: &str) -> SourceError {
    let text = format!("a request on the queue {queue} failed: {reason}");
    if is_lasting { SourceError::fatal(text) } else { SourceError::transient(text) }
}
