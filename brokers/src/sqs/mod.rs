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
//!     .pull(SqsSource::connect(client, url).await?.keep_dead_letters().await?)?
//!     .run_until(tokio::signal::ctrl_c(), |order| async move { store(order.body()).await })
//!     .await?;
//! # Ok(()) }
//! ```

mod answering;
mod dead_letters;
mod errors;
mod message;
mod receiving;
mod redrive;
mod replay;

use std::collections::HashMap;
use std::fmt::{self, Debug};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use aws_sdk_sqs;
use aws_sdk_sqs::Client;
use aws_sdk_sqs::types::QueueAttributeName as Attribute;
use dead_letters::Place;
use errors::call;
use message::LONGEST_HOLD;
pub use message::{Message, Receipt};
use pushpace::pull::{Fetch, Notice, Settlement, Source, SourceError, Terms};
use receiving::Unanswered;
use redrive::Redrive;
pub use replay::Letters;

use crate::notices::Notices;

/// SQS's limit on the messages in one request, of any kind.
const BATCH: usize = 10;
/// SQS's limit on a visibility timeout.
const LONGEST_LEASE: Duration = Duration::from_hours(12);
/// SQS's own default, for a queue whose visibility timeout is zero.
const DEFAULT_LEASE: Duration = Duration::from_secs(30);
/// At a round trip of 20 ms, these bring 8,000 messages a second.
const MAX_FETCHES: usize = 16;
/// At about 120,000 hidden messages, SQS answers each poll as if the queue were empty.
const NEARLY_MOST_IN_FLIGHT: u64 = 115_000;

type Attributes = HashMap<Attribute, String>;

/// The messages of a queue.
///
/// The visibility timeout is the lease, which is extended while a handler runs.
pub struct SqsSource {
    client: Client,
    url: String,
    lease: Duration,
    retention: Option<Duration>,
    kms_key: Option<String>,
    is_keyed_by_group: bool,
    place: Place,
    redrive: Option<Redrive>,
    unanswered: Unanswered,
    is_crowded: AtomicBool,
    notices: Notices,
}

impl SqsSource {
    /// Reads from the queue at `url`. Its visibility timeout, retention and redrive policy are read
    /// now.
    ///
    /// # Errors
    ///
    /// If SQS cannot be reached, refuses the credentials, or has no such queue.
    pub async fn connect(client: Client, url: impl Into<String>) -> Result<Self, SourceError> {
        let url = url.into();
        let attributes = attributes(&client, &url, [Attribute::All]).await?;
        Self::new(client, url, &attributes)
    }

    fn new(client: Client, url: String, attributes: &Attributes) -> Result<Self, SourceError> {
        let time = |name| number(attributes, name).filter(|&it| it > 0).map(Duration::from_secs);
        let policy = attributes.get(&Attribute::RedrivePolicy);
        let redrive = policy.map(|json| Redrive::of_policy(json)).transpose()?;
        Ok(Self {
            client,
            url,
            lease: time(Attribute::VisibilityTimeout).unwrap_or(DEFAULT_LEASE),
            retention: time(Attribute::MessageRetentionPeriod),
            kms_key: attributes.get(&Attribute::KmsMasterKeyId).cloned(),
            is_keyed_by_group: false,
            place: if redrive.is_some() { Place::Redrive } else { Place::Nowhere },
            redrive,
            unanswered: Unanswered::default(),
            is_crowded: false.into(),
            notices: Notices::default(),
        })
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
    /// may be of one group, and without that key they would run at once. A buffer with no key
    /// is then refused.
    #[must_use]
    pub fn keyed_by_group(mut self) -> Self {
        self.is_keyed_by_group = true;
        self
    }

    fn name(&self) -> &str {
        self.url.rsplit('/').next().unwrap_or_default()
    }

    fn position_of(&self, message: &Message) -> String {
        format!("{}/{}", self.name(), message.id())
    }

    /// How many messages are visible, and how many are hidden.
    async fn counts(&self) -> Result<[Option<u64>; 2], SourceError> {
        let names = [
            Attribute::ApproximateNumberOfMessages,
            Attribute::ApproximateNumberOfMessagesNotVisible,
        ];
        let attributes = attributes(&self.client, &self.url, names.clone()).await?;
        Ok(names.map(|name| number(&attributes, name)))
    }
}

impl Source for SqsSource {
    type Message = Message;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        let takes_singly = is_fifo(&self.url) && !self.is_keyed_by_group;
        let terms = Terms::new()
            .lease(self.lease)
            .extends_leases(true)
            .delays_retries(true)
            .max_hold(LONGEST_HOLD)
            .max_credit(if takes_singly { 1 } else { BATCH })
            .max_fetches(MAX_FETCHES)
            // It gives out no more of a group while some of that group is hidden.
            .ordered_fetches(is_fifo(&self.url))
            .needs_key(self.is_keyed_by_group)
            .dead_letters(self.place.term());
        let terms = self.retention.map_or(terms, |age| terms.retention(age));
        self.redrive.as_ref().map_or(terms, |redrive| terms.delivery_limit(redrive.most_receives))
    }

    async fn fetch(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        let mut receipts = self.receive(fetch.credit(), fetch.stopped()).await?;
        let is_left = |receipt: &mut Receipt| {
            self.redrive.as_ref().is_some_and(|redrive| redrive.is_left(&receipt.message))
        };
        let given_up = Vec::from_iter(receipts.extract_if(.., is_left));
        receipts.into_iter().for_each(|receipt| fetch.deliver(receipt.into_delivery()));
        self.release(&Vec::from_iter(given_up.iter().map(|one| (one, Duration::ZERO)))).await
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

    fn position(&self, receipt: &Receipt) -> Option<String> {
        Some(self.position_of(&receipt.message))
    }

    fn traceparent(&self, receipt: &Receipt) -> Option<String> {
        receipt.message.text("traceparent").map(str::to_owned)
    }

    fn notices(&self) -> Vec<Notice> {
        self.notices.take()
    }

    async fn backlog(&self) -> Option<u64> {
        let [visible, hidden] = self.counts().await.ok()?;
        let is_crowded = hidden >= Some(NEARLY_MOST_IN_FLIGHT);
        if !self.is_crowded.swap(is_crowded, Ordering::Relaxed) && is_crowded {
            self.notices.warn(format!(
                "{} is at SQS's limit of about 120,000 messages in flight, delayed retries included, \
                 and gives out no more until some are finished",
                self.url
            ));
        }
        visible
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

async fn attributes(
    client: &Client,
    url: &str,
    names: impl Into<Vec<Attribute>>,
) -> Result<Attributes, SourceError> {
    let request = client.get_queue_attributes().queue_url(url);
    let answer = call(url, request.set_attribute_names(Some(names.into())).send()).await?;
    Ok(answer.attributes.unwrap_or_default())
}

fn number(attributes: &Attributes, name: Attribute) -> Option<u64> {
    attributes.get(&name)?.parse().ok()
}

/// SQS gives this ending to the name of every FIFO queue, and of no other.
fn is_fifo(url: &str) -> bool {
    url.ends_with(".fifo")
}

/// Rounded up, and within SQS's limit.
fn seconds(span: Duration) -> i32 {
    span.min(LONGEST_LEASE).as_secs_f64().ceil() as i32
}
