//! What a handler is given, and what the source remembers of each delivery.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use aws_sdk_sqs::types::{self, MessageAttributeValue, MessageSystemAttributeName};
use parking_lot::Mutex;
use pushpace::pull::Delivery;

/// SQS hides a message for twelve hours at most, counted from a little before it reached us.
pub(super) const LONGEST_HOLD: Duration = Duration::from_mins(12 * 60 - 1);

/// A received message. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Message(pub(super) Arc<types::Message>);

impl Message {
    /// Its body.
    pub fn body(&self) -> &str {
        self.0.body().unwrap_or_default()
    }

    /// The id that SQS gave it, which is the same on every delivery.
    pub fn id(&self) -> &str {
        self.0.message_id().unwrap_or_default()
    }

    /// Its group, which every message of a FIFO queue has.
    pub fn group_id(&self) -> Option<&str> {
        self.system_attribute(&MessageSystemAttributeName::MessageGroupId)
    }

    /// An attribute that its sender gave it.
    pub fn attribute(&self, name: &str) -> Option<&MessageAttributeValue> {
        self.0.message_attributes()?.get(name)
    }

    /// The message as the client received it. Leave the deleting to the source.
    pub fn raw(&self) -> &types::Message {
        &self.0
    }

    pub(super) fn sent(&self) -> Option<SystemTime> {
        crate::cause::time(self.system_attribute(&MessageSystemAttributeName::SentTimestamp)?)
    }

    pub(super) fn receive_count(&self) -> u32 {
        let count = self.system_attribute(&MessageSystemAttributeName::ApproximateReceiveCount);
        count.and_then(|count| count.parse().ok()).unwrap_or(1)
    }

    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.attribute(name)?.string_value()
    }

    pub(super) fn system_attribute(&self, name: &MessageSystemAttributeName) -> Option<&str> {
        self.0.attributes()?.get(name).map(String::as_str)
    }
}

/// Names one delivery to SQS.
#[derive(Clone, Debug)]
pub struct Receipt {
    pub(super) message: Message,
    /// When SQS stops hiding it, however often its lease is extended.
    pub(super) hidden_until: Instant,
    stage: Arc<Mutex<Stage>>,
}

/// How far a delivery has come. Part of a batch can fail, and only that part must be sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Held,
    /// Its copy is in the dead-letter queue, and it has yet to be deleted.
    Copied,
    Settled,
    /// SQS no longer takes its handle, so the message is or will be with another consumer.
    Lapsed,
}

impl Receipt {
    pub(super) fn new(message: Message) -> Self {
        Self {
            message,
            hidden_until: Instant::now() + LONGEST_HOLD,
            stage: Arc::new(Stage::Held.into()),
        }
    }

    pub(super) fn into_delivery(self) -> Delivery<Message, Self> {
        let (sent, attempt) = (self.message.sent(), self.message.receive_count());
        let delivery = Delivery::new(self.message.clone(), self).with_attempt(attempt);
        match sent {
            Some(sent) => delivery.with_origin(sent),
            None => delivery,
        }
    }

    pub(super) fn handle(&self) -> &str {
        self.message.0.receipt_handle().unwrap_or_default()
    }

    pub(super) fn stage(&self) -> Stage {
        *self.stage.lock()
    }

    pub(super) fn set_stage(&self, stage: Stage) {
        *self.stage.lock() = stage;
    }
}
