//! Where dead letters go, and their copies.

use std::time::Duration;

use aws_sdk_sqs::types::{
    MessageAttributeValue, MessageSystemAttributeName, MessageSystemAttributeNameForSends,
    MessageSystemAttributeValue,
};
use pushpace::pull::{DeadLetters, Settlement, SourceError};

use super::answering::in_parallel;
use super::errors::call;
use super::message::Stage;
use super::{Attribute, Message, Receipt, SqsSource, is_fifo, replay};
use crate::cause;
use crate::patience::worst;

/// SQS's limit on one message.
const MOST_ATTRIBUTES: usize = 10;
const LONGEST_RETENTION: Duration = Duration::from_hours(14 * 24);

pub(super) const ORIGIN: &str = "pushpace-origin";
/// In milliseconds since 1970.
pub(super) const PUBLISHED: &str = "pushpace-published-at";

pub(super) enum Place {
    Nowhere,
    Discarded,
    Url(String),
    /// The queue of the redrive policy, by a copy, or else by SQS's own move.
    Redrive,
    /// The same, only by SQS's own move.
    Routed,
}

impl Place {
    pub(super) fn term(&self) -> DeadLetters {
        match self {
            Self::Nowhere => DeadLetters::Nowhere,
            Self::Discarded => DeadLetters::Discarded,
            Self::Url(_) | Self::Redrive | Self::Routed => DeadLetters::Kept,
        }
    }
}

impl SqsSource {
    /// Sends dead letters to the queue of the redrive policy, as it does by default if there is one.
    /// Otherwise it sends them to `{name}-dead` or `{name}-dead.fifo`, and creates that queue unless
    /// it exists, with this one's KMS key and a retention of 14 days. Every replica may call this at
    /// every start.
    ///
    /// # Errors
    ///
    /// If SQS cannot be reached, or the queue is missing and cannot be created.
    pub async fn keep_dead_letters(self) -> Result<Self, SourceError> {
        if self.redrive.is_some() {
            return Ok(Self { place: Place::Redrive, ..self });
        }
        let name = match self.name().strip_suffix(".fifo") {
            Some(stem) => format!("{stem}-dead.fifo"),
            None => format!("{}-dead", self.name()),
        };
        let url = match call(&name, self.client.get_queue_url().queue_name(&name).send()).await {
            Err(error) if error.is_fatal() => self.create(&name).await?,
            found => found?.queue_url,
        };
        Ok(self.dead_letter(url.unwrap_or_default()))
    }

    async fn create(&self, name: &str) -> Result<Option<String>, SourceError> {
        let settings = [
            (Attribute::MessageRetentionPeriod, Some(LONGEST_RETENTION.as_secs().to_string())),
            (Attribute::FifoQueue, is_fifo(name).then(|| "true".to_owned())),
            (Attribute::KmsMasterKeyId, self.kms_key.clone()),
        ];
        let settings = settings.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let request = self.client.create_queue().queue_name(name);
        Ok(call(name, request.set_attributes(Some(settings.collect())).send()).await?.queue_url)
    }

    /// Sends each dead letter to the queue at `url` before deleting it. If that is refused, the
    /// consumer stops.
    ///
    /// The copy has the attributes `pushpace-error`, `pushpace-attempts`, `pushpace-origin` and
    /// `pushpace-published-at`, as far as SQS's limits on attributes and size leave room.
    #[must_use]
    pub fn dead_letter(mut self, url: impl Into<String>) -> Self {
        self.place = Place::Url(url.into());
        self
    }

    /// Makes no copies, and leaves the moving to the redrive policy: a dead letter is released,
    /// unhandled, until it has been received `maxReceiveCount` times. It then lacks its error, but
    /// SQS's "redrive to source" works on it. With no such policy there is no place for dead letters.
    #[must_use]
    pub fn dead_letters_routed_by_broker(mut self) -> Self {
        self.place = if self.redrive.is_some() { Place::Routed } else { Place::Nowhere };
        self
    }

    /// Lets dead letters be destroyed: they are deleted, whatever the redrive policy.
    #[must_use]
    pub fn discard_dead_letters(mut self) -> Self {
        self.place = Place::Discarded;
        self
    }

    pub(super) async fn give_up(&self, dead: &[&Settlement<Receipt>]) -> Result<(), SourceError> {
        if dead.is_empty() {
            return Ok(());
        }
        let at = |stage| dead.iter().map(|one| one.receipt()).filter(move |it| it.stage() == stage);
        let copy_to = async |url: &str| {
            in_parallel(dead.iter().map(|one| self.copy_dead_letter(url, one)).collect()).await
        };
        let copied = match (&self.place, &self.redrive) {
            (Place::Url(url), _) => copy_to(url).await,
            (Place::Redrive, Some(redrive)) => {
                // Past its limit, SQS has had its chance: the policy's queue must be gone.
                let is_movable =
                    at(Stage::Held).all(|one| one.message.receive_count() <= redrive.most_receives);
                match async { copy_to(redrive.url(&self.client).await?).await }.await {
                    // SQS's own move needs no permission of ours, so a role often has none.
                    Err(error) if error.is_fatal() && is_movable => {
                        self.notices.warn(format!("dead letters are left to SQS to move: {error}"));
                        Ok(())
                    }
                    copied => copied,
                }
            }
            _ => Ok(()),
        };
        let deleted = self.delete(&Vec::from_iter(at(Stage::Copied))).await;
        if copied.is_err() {
            return worst([copied, deleted]);
        }
        let left = Vec::from_iter(at(Stage::Held).map(|receipt| (receipt, Duration::ZERO)));
        if let Some(redrive) = self.redrive.as_ref().filter(|_| !left.is_empty()) {
            redrive.leave(left.iter().map(|(receipt, _)| &receipt.message));
        }
        worst([deleted, self.release(&left).await])
    }

    async fn copy_dead_letter(
        &self,
        url: &str,
        one: &Settlement<Receipt>,
    ) -> Result<(), SourceError> {
        let message = &one.receipt().message;
        let mut ours = cause::headers(one, cause::NAMES);
        // A letter that fails again in its replay keeps what is known of its first time.
        let (origin, published) = match url == self.url {
            true => {
                let letter = replay::read(message);
                (letter.position().map(str::to_owned), letter.published_at())
            }
            false => (Some(self.position_of(message)), message.sent()),
        };
        ours.extend(origin.map(|origin| (ORIGIN, origin)));
        ours.extend(published.map(|time| (PUBLISHED, cause::millis(time))));
        self.send_copy(url, message, ours).await?;
        one.receipt().set_stage(Stage::Copied);
        Ok(())
    }

    /// Sends a message with its own attributes, and with as many of `ours` as there is room for.
    /// Copies go one to a request, since a batch has the size limit of one message.
    pub(super) async fn send_copy(
        &self,
        url: &str,
        message: &Message,
        ours: Vec<(&'static str, String)>,
    ) -> Result<String, SourceError> {
        let mut attributes = message.raw().message_attributes().cloned().unwrap_or_default();
        attributes.retain(|name, _| !name.starts_with("pushpace-"));
        let mut plain = (self.client.send_message().queue_url(url).message_body(message.body()))
            .set_message_attributes(Some(attributes.clone()));
        if is_fifo(url) {
            let group = message.group_id().unwrap_or(message.id());
            plain = plain.message_group_id(group).message_deduplication_id(message.id());
        }
        if let Some(trace) = message.system_attribute(&MessageSystemAttributeName::AwsTraceHeader) {
            let value =
                MessageSystemAttributeValue::builder().data_type("String").string_value(trace);
            let name = MessageSystemAttributeNameForSends::AwsTraceHeader;
            plain =
                plain.message_system_attributes(name, value.build().map_err(SourceError::fatal)?);
        }
        for (name, text) in ours.into_iter().take(MOST_ATTRIBUTES.saturating_sub(attributes.len()))
        {
            let value = MessageAttributeValue::builder().data_type("String").string_value(text);
            attributes.insert(name.to_owned(), value.build().map_err(SourceError::fatal)?);
        }
        let mut full = plain.clone().set_message_attributes(Some(attributes));
        // On a standard queue, the group names a tenant.
        if let Some(group) = message.group_id() {
            full = full.message_group_id(group);
        }
        let sent = match call(url, full.send()).await {
            // What we added may have made it too large.
            Err(error) if error.is_fatal() => call(url, plain.send()).await?,
            result => result?,
        };
        Ok(sent.message_id.unwrap_or_default())
    }
}
