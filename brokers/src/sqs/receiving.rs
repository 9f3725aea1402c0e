//! One long poll.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use aws_sdk_sqs::types::MessageSystemAttributeName;
use parking_lot::Mutex;
use pushpace::pull::SourceError;

use super::errors::call_within;
use super::{BATCH, Message, Receipt, SqsSource, is_fifo, seconds};
use crate::patience::ANSWER_TIME;

/// How long a request waits at an empty queue. A shutdown waits this out, because dropping the
/// request would leave the messages on their way hidden for their lease.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// Giving a poll up strands its messages until their visibility timeout, so a late answer is waited
/// for far longer than any other, except at a shutdown.
const LONGEST_RECEIVE: Duration = Duration::from_secs(30);

/// The ids of the polls of a FIFO queue that got no answer. Asked again under the same id, SQS gives
/// the messages that it had sent, whose groups would otherwise be blocked for their lease.
#[derive(Default)]
pub(super) struct Unanswered(Mutex<Vec<String>>);

impl Unanswered {
    fn next_id(&self) -> String {
        let random = || RandomState::new().hash_one(());
        self.0.lock().pop().unwrap_or_else(|| format!("{:x}-{:x}", random(), random()))
    }
}

impl SqsSource {
    pub(super) async fn receive(
        &self,
        most: usize,
        stopped: impl Future<Output = ()>,
    ) -> Result<Vec<Receipt>, SourceError> {
        let id = is_fifo(&self.url).then(|| self.unanswered.next_id());
        let request = (self.client.receive_message().queue_url(&self.url))
            .max_number_of_messages(most.clamp(1, BATCH) as i32)
            .wait_time_seconds(seconds(LONGEST_WAIT))
            .visibility_timeout(seconds(self.lease))
            .set_receive_request_attempt_id(id.clone())
            .message_system_attribute_names(MessageSystemAttributeName::All)
            .message_attribute_names("All");
        let stopped_waiting = async {
            stopped.await;
            tokio::time::sleep(LONGEST_WAIT + ANSWER_TIME).await;
        };
        let answer = tokio::select! {
            answer = call_within(LONGEST_RECEIVE, &self.url, request.send()) => answer,
            () = stopped_waiting => Err(SourceError::transient("SQS did not answer a poll")),
        };
        let received = answer.inspect_err(|_| self.unanswered.0.lock().extend(id))?.messages;
        Ok(received.into_iter().flatten().map(|one| Receipt::new(Message(one.into()))).collect())
    }
}
