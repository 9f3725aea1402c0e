//! Amazon SQS, with standard and FIFO queues. It is tested on moto, an emulator, and not on AWS.
//!
//! ```no_run
//! use pushpace::Buffer;
//! use pushpace_brokers::sqs::{SqsSource, aws_sdk_sqs};
//!
//! # async fn store(_: &str) -> std::io::Result<()> { Ok(()) }
//! # async fn run(client: aws_sdk_sqs::Client, url: &str) -> Result<(), Box<dyn std::error::Error>> {
//! Buffer::builder("orders")
//!     .workers(8)
//!     .pull(SqsSource::connect(client, url).await?)?
//!     .run_until(tokio::signal::ctrl_c(), |order| async move { store(order.body()).await })
//!     .await?;
//! # Ok(()) }
//! ```

mod answering;
mod dead_letters;
mod errors;
mod message;

use std::fmt::{self, Debug};
use std::time::Duration;

pub use aws_sdk_sqs;
use aws_sdk_sqs::Client;
use aws_sdk_sqs::types::{MessageSystemAttributeName, QueueAttributeName};
use dead_letters::DeadLetters;
use errors::{call, call_within};
pub use message::{Message, Receipt};
use pushpace::pull::{Delivery, Fetch, Settlement, Source, SourceError, Terms};

use crate::patience::ANSWER_TIME;

/// SQS's limit on the messages in one request, of any kind.
const BATCH: usize = 10;
/// SQS's limit on how long a message stays hidden after it is received.
const LONGEST_LEASE: Duration = Duration::from_secs(12 * 3600);
/// SQS's own default, for a queue whose visibility timeout is zero.
const DEFAULT_LEASE: Duration = Duration::from_secs(30);
/// How long a request waits at an empty queue. A shutdown waits this out, because dropping the
/// request would leave the messages on their way hidden for their lease.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// Giving a poll up strands its messages until their visibility timeout, so a late answer is waited
/// for far longer than any other, except at a shutdown.
const LONGEST_RECEIVE: Duration = Duration::from_secs(30);
/// At a round trip of 20 ms, these bring 8,000 messages a second.
const MAX_FETCHES: usize = 16;

/// The messages of a queue.
///
/// The visibility timeout is the lease, which is extended while a handler runs.
pub struct SqsSource {
    client: Client,
    url: String,
    lease: Duration,
    /// Whether a request takes only one message, so that a FIFO group has only one here.
    takes_singly: bool,
    dead_letters: Option<DeadLetters>,
}

impl SqsSource {
    /// Reads from the queue at `url`. Its visibility timeout and redrive policy are read now.
    ///
    /// # Errors
    ///
    /// If SQS cannot be reached, refuses the credentials, or has no such queue.
    pub async fn connect(client: Client, url: impl Into<String>) -> Result<Self, SourceError> {
        let url = url.into();
        let request = client.get_queue_attributes().queue_url(&url);
        let answer = call(&url, request.attribute_names(QueueAttributeName::All).send()).await?;
        let attributes = answer.attributes.unwrap_or_default();
        let lease = (attributes.get(&QueueAttributeName::VisibilityTimeout))
            .and_then(|seconds| seconds.parse().ok())
            .filter(|&seconds| seconds > 0)
            .map_or(DEFAULT_LEASE, Duration::from_secs);
        let policy = attributes.get(&QueueAttributeName::RedrivePolicy);
        let dead_letters = policy.map(|json| DeadLetters::of_policy(json)).transpose()?;
        Ok(Self { takes_singly: is_fifo(&url), client, url, lease, dead_letters })
    }

    /// How long a received message stays hidden between extensions, in place of the queue's
    /// visibility timeout. It is rounded up to whole seconds, from 1 s to 12 hours.
    #[must_use]
    pub fn lease(mut self, lease: Duration) -> Self {
        self.lease = Duration::from_secs(seconds(lease).max(1).cast_unsigned().into());
        self
    }

    /// Says that the buffer's [key](pushpace::Builder::key) is [`Message::group_id`], so that a
    /// request to a FIFO queue may take ten messages. By default it takes one, because several
    /// may be of one group, and without that key they would run at once.
    #[must_use]
    pub fn keyed_by_group(mut self) -> Self {
        self.takes_singly = false;
        self
    }

    /// Sends each dead letter to the queue at `url` before deleting it. By default it goes to the
    /// dead-letter queue of the redrive policy, and without such a policy it is only deleted.
    ///
    /// The copy has the attributes `pushpace-error` and `pushpace-attempts`, as far as SQS's limits
    /// on attributes and size leave room. If it is refused, the consumer stops.
    #[must_use]
    pub fn dead_letter(mut self, url: impl Into<String>) -> Self {
        self.dead_letters = Some(DeadLetters::Url(url.into()));
        self
    }
}

impl Source for SqsSource {
    type Message = Message;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        Terms::new()
            .lease(self.lease)
            .extends_leases(true)
            .delays_retries(true)
            .max_credit(if self.takes_singly { 1 } else { BATCH })
            .max_fetches(MAX_FETCHES)
    }

    async fn fetch(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        let request = (self.client.receive_message().queue_url(&self.url))
            .max_number_of_messages(fetch.credit().clamp(1, BATCH) as i32)
            .wait_time_seconds(seconds(LONGEST_WAIT))
            .visibility_timeout(seconds(self.lease))
            .message_system_attribute_names(MessageSystemAttributeName::All)
            .message_attribute_names("All");
        let stopped_waiting = async {
            fetch.stopped().await;
            tokio::time::sleep(LONGEST_WAIT + ANSWER_TIME).await;
        };
        let answer = tokio::select! {
            answer = call_within(LONGEST_RECEIVE, &self.url, request.send()) => answer?,
            () = stopped_waiting => return Err(SourceError::transient("SQS did not answer a poll")),
        };
        for received in answer.messages.unwrap_or_default() {
            let message = Message(received.into());
            let (sent, attempt) = (message.sent(), message.receive_count());
            let receipt = Receipt::new(message.clone());
            let delivery = Delivery::new(message, receipt).with_attempt(attempt);
            fetch.deliver(match sent {
                Some(sent) => delivery.with_origin(sent),
                None => delivery,
            });
        }
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        self.send_verdicts(batch).await
    }

    async fn extend(&self, receipts: &[Receipt]) -> Result<(), SourceError> {
        self.extend_leases(receipts).await
    }

    fn copy(&self, message: &Message) -> Option<Message> {
        Some(message.clone())
    }

    fn is_revoked(&self, receipt: &Receipt) -> bool {
        receipt.stage() == message::Stage::Lapsed
    }

    async fn backlog(&self) -> Option<u64> {
        let name = QueueAttributeName::ApproximateNumberOfMessages;
        let request = self.client.get_queue_attributes().queue_url(&self.url);
        let answer = call(&self.url, request.attribute_names(name.clone()).send()).await;
        answer.ok()?.attributes?.get(&name)?.parse().ok()
    }
}

impl Debug for SqsSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqsSource")
            .field("url", &self.url)
            .field("lease", &self.lease)
            .finish_non_exhaustive()
    }
}

/// SQS gives this ending to the name of every FIFO queue, and of no other.
fn is_fifo(url: &str) -> bool {
    url.ends_with(".fifo")
}

/// Rounded up, and within SQS's limit.
fn seconds(span: Duration) -> i32 {
    span.min(LONGEST_LEASE).as_secs_f64().ceil() as i32
}
