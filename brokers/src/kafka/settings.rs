//! The program's configuration, and what each of the source's clients is given of it.

use std::time::Duration;

use pushpace::pull::SourceError;
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;

/// How the settings begin that a producer would log a warning for.
const OF_CONSUMERS: [&str; 12] = [
    "auto.",
    "check.crcs",
    "coordinator.",
    "enable.auto.",
    "enable.partition.",
    "fetch.",
    "group.",
    "heartbeat.",
    "isolation.",
    "max.p",
    "queued.",
    "session.",
];

/// What `auto.offset.reset` says of a partition without a commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Start {
    Beginning,
    End,
    Error,
}

#[derive(Clone)]
pub(super) struct Settings {
    config: ClientConfig,
    pub(super) group: String,
    /// One that begins with `^` is a regular expression.
    pub(super) topics: Vec<String>,
    pub(super) start: Start,
    pub(super) max_poll_interval: Duration,
    /// Only if the program has set it.
    pub(super) commit_interval: Option<Duration>,
}

impl Settings {
    pub(super) fn new(config: &ClientConfig, topics: Vec<String>) -> Result<Self, SourceError> {
        if topics.is_empty() || topics.iter().any(|name| name.is_empty() || name.contains('\0')) {
            let text = format!("the topics are {topics:?}, but must be one or more names");
            return Err(SourceError::fatal(text));
        }
        let group = config.get("group.id").filter(|group| !group.is_empty());
        let group = group.ok_or(SourceError::fatal("the configuration must have a group.id"))?;
        let native = config.create_native_config().map_err(SourceError::fatal)?;
        let millis = |name| native.get(name).ok()?.trim_end_matches('\0').parse().ok();
        let time = |name| millis(name).map(Duration::from_millis);
        let reset = config.get("auto.offset.reset").or(config.get("topic.auto.offset.reset"));
        Ok(Self {
            config: config.clone(),
            group: group.to_owned(),
            topics,
            start: match reset.map(str::to_lowercase).as_deref() {
                None | Some("earliest" | "smallest" | "beginning") => Start::Beginning,
                Some("error") => Start::Error,
                Some(_) => Start::End,
            },
            max_poll_interval: time("max.poll.interval.ms").unwrap_or_default(),
            commit_interval: config
                .get("auto.commit.interval.ms")
                .and(time("auto.commit.interval.ms")),
        })
    }

    /// The topics that are named outright.
    pub(super) fn named_topics(&self) -> impl Iterator<Item = &str> {
        self.topics.iter().map(String::as_str).filter(|topic| !topic.starts_with('^'))
    }

    pub(super) fn for_member(&self) -> ClientConfig {
        let mut config = self.config.clone();
        config.set("enable.auto.commit", "false").set("enable.auto.offset.store", "false");
        config.set("enable.partition.eof", "false");
        // By default a client whose queue was full rests for a second, though the queue is empty sooner.
        if config.get("fetch.queue.backoff.ms").is_none() {
            config.set("fetch.queue.backoff.ms", "10");
        }
        if self.start == Start::Beginning {
            config.set("auto.offset.reset", "earliest");
        }
        // The client tells of a position that no longer exists only in a warning.
        if (config.log_level as i32) < RDKafkaLogLevel::Warning as i32 {
            config.set_log_level(RDKafkaLogLevel::Warning);
        }
        config
    }

    /// For a client that reads where it is told to. It needs a group's name, but never joins.
    pub(super) fn for_reader(&self) -> ClientConfig {
        let mut config = self.for_connection();
        config.set("group.id", &self.group).set("enable.auto.commit", "false");
        config.set("enable.partition.eof", "true").set("auto.offset.reset", "earliest");
        config
    }

    /// For a producer, or a client that administers.
    pub(super) fn for_producer(&self) -> ClientConfig {
        let mut config = self.for_connection();
        // Only the broker judges a size, and a message may have fitted its topic only when packed.
        config.set("message.max.bytes", "1000000000").set("compression.codec", "gzip");
        // So that a request which is tried again keeps its place.
        config.set("max.in.flight.requests.per.connection", "1");
        config
    }

    fn for_connection(&self) -> ClientConfig {
        let mut config = self.config.clone();
        for name in self.config.config_map().into_keys() {
            if OF_CONSUMERS.iter().any(|start| name.starts_with(start)) {
                config.remove(name);
            }
        }
        config.remove("partition.assignment.strategy").remove("statistics.interval.ms");
        // A topic that the broker made by itself would delete dead letters after a week.
        config.set("allow.auto.create.topics", "false");
        config
    }

    /// rdkafka's admin client never asks its context for a token.
    pub(super) fn can_administer(&self) -> bool {
        let is =
            |name, value| self.config.get(name).is_some_and(|it| it.eq_ignore_ascii_case(value));
        let uses_tokens =
            is("sasl.mechanism", "OAUTHBEARER") || is("sasl.mechanisms", "OAUTHBEARER");
        !uses_tokens || is("sasl.oauthbearer.method", "oidc")
    }
}
