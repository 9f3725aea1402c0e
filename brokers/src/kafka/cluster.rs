//! The source's own topics, on the cluster that it reads.

use std::time::Duration;

use pushpace::pull::SourceError;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{FutureProducer, Producer};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::context::Context;
use super::offsets;
use super::refusals::Refusals;
use super::settings::Settings;

/// A cluster takes about ten seconds to replace a broker that has died.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
/// For what the source can do without.
const SHORT_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// The broker's default `max.message.bytes`.
pub(super) const DEFAULT_MESSAGE_BYTES: i32 = 1_048_588;
/// What a copy's own headers add at most, with room to spare.
const HEADER_BYTES: i32 = 4096;

pub(super) struct Cluster {
    pub(super) settings: Settings,
    pub(super) context: Context,
    pub(super) producer: FutureProducer<Context>,
}

/// The settings of the source's topics, as far as the program may read them.
#[derive(Default)]
pub(super) struct Limits {
    /// The shortest.
    pub(super) retention: Option<Duration>,
    /// The largest.
    message_bytes: Option<i32>,
}

impl Cluster {
    pub(super) fn new(settings: &Settings, context: &Context) -> Result<Self, SourceError> {
        let context = context.for_another_client();
        let producer = settings.for_producer().create_with_context(context.clone());
        Ok(Self {
            settings: settings.clone(),
            context,
            producer: producer.map_err(SourceError::fatal)?,
        })
    }

    /// Creates the group's topic for dead letters unless it exists, and returns its name.
    pub(super) async fn dead_letter_topic(&self) -> Result<(String, Limits), SourceError> {
        let is_illegal = |c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c);
        let topic = format!("{}-dead-letters", self.settings.group.replace(is_illegal, "_"));
        let exists = self.partitions(&topic).await?.is_some();
        let limits = self.limits().await.unwrap_or_default();
        if !exists {
            let bytes = limits.message_bytes.unwrap_or(DEFAULT_MESSAGE_BYTES);
            self.create(&topic, bytes.saturating_add(HEADER_BYTES)).await?;
        }
        Ok((topic, limits))
    }

    /// How many partitions the topic has, if it exists.
    pub(super) async fn partitions(&self, topic: &str) -> Result<Option<i32>, SourceError> {
        let deadline = Instant::now() + PATIENCE;
        let describe = |error: &KafkaError| format!("cannot look up the topic {topic:?}: {error}");
        loop {
            let (producer, name) = (self.producer.clone(), topic.to_owned());
            let asked = spawn_blocking(move || {
                let metadata = producer.client().fetch_metadata(Some(&name), offsets::PATIENCE)?;
                let found = metadata.topics().first();
                match found.and_then(|topic| topic.error()).map(RDKafkaErrorCode::from) {
                    None => Ok(found.map(|topic| topic.partitions().len() as i32)),
                    Some(RDKafkaErrorCode::UnknownTopicOrPartition) => Ok(None),
                    Some(code) => Err(KafkaError::MetadataFetch(code)),
                }
            });
            let error = match asked.await.map_err(SourceError::fatal)? {
                Ok(partitions) => return Ok(partitions),
                Err(error) => error,
            };
            let (error, reason) = self.context.take_error().unwrap_or((error, String::new()));
            if Refusals::default().is_lasting(&error, &reason, Instant::now().into_std()) {
                let text = format!("{}: {reason}", describe(&error));
                return Err(SourceError::fatal(text.trim_end_matches([':', ' '])));
            } else if Instant::now() >= deadline {
                return Err(SourceError::transient(describe(&error)));
            }
            sleep(RETRY_AFTER).await;
        }
    }

    /// A topic of one partition that keeps its messages for good. It may exist already.
    pub(super) async fn create(&self, topic: &str, message_bytes: i32) -> Result<(), SourceError> {
        let refusal = |cause: &dyn std::fmt::Display| {
            format!(
                "cannot create the topic {topic:?}: {cause}; create it yourself, with retention.ms=-1"
            )
        };
        let admin = self.admin().map_err(|cause| SourceError::fatal(refusal(&cause)))?;
        let bytes = message_bytes.to_string();
        // The broker takes -1 for its default number of replicas.
        let new = NewTopic::new(topic, 1, TopicReplication::Fixed(-1))
            .set("cleanup.policy", "delete")
            .set("retention.ms", "-1")
            .set("retention.bytes", "-1")
            .set("max.message.bytes", &bytes);
        let options = AdminOptions::new().request_timeout(Some(PATIENCE));
        let made = admin.create_topics([&new], &options).await;
        match made.map_err(|cause| SourceError::transient(refusal(&cause)))?.pop() {
            None | Some(Ok(_) | Err((_, RDKafkaErrorCode::TopicAlreadyExists))) => {}
            Some(Err((_, code))) => return Err(SourceError::fatal(refusal(&code))),
        }
        // The brokers hear of it a moment after the controller.
        let deadline = Instant::now() + PATIENCE;
        while self.partitions(topic).await?.is_none() && Instant::now() < deadline {
            sleep(RETRY_AFTER).await;
        }
        Ok(())
    }

    async fn limits(&self) -> Option<Limits> {
        let topics = Vec::from_iter(self.settings.named_topics().map(ResourceSpecifier::Topic));
        let admin = self.admin().ok().filter(|_| !topics.is_empty())?;
        let options = AdminOptions::new().request_timeout(Some(SHORT_PATIENCE));
        let mut limits = Limits::default();
        for topic in admin.describe_configs(&topics, &options).await.ok()?.into_iter().flatten() {
            let value = |name| topic.get(name)?.value.as_deref();
            let deletes = value("cleanup.policy").is_some_and(|policy| policy.contains("delete"));
            let millis = value("retention.ms").and_then(|millis| millis.parse().ok());
            let retention =
                millis.filter(|&millis| deletes && millis > 0).map(Duration::from_millis);
            limits.retention = limits.retention.into_iter().chain(retention).min();
            let bytes = value("max.message.bytes").and_then(|bytes| bytes.parse().ok());
            limits.message_bytes = limits.message_bytes.max(bytes);
        }
        Some(limits)
    }

    fn admin(&self) -> Result<AdminClient<Context>, String> {
        if !self.settings.can_administer() {
            return Err("rdkafka cannot administer with a context's OAuth tokens".to_owned());
        }
        let admin =
            self.settings.for_producer().create_with_context(self.context.for_another_client());
        admin.map_err(|error| error.to_string())
    }
}
