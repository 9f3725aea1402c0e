//! What the group's client calls, always from `poll` and so on the polling thread.

use std::error::Error;
use std::sync::Arc;

use pushpace::pull::Notice;
use rdkafka::ClientContext;
use rdkafka::client::OAuthToken;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, ConsumerContext, Rebalance};
use rdkafka::error::KafkaError;

use super::group::Group;
use super::rebalance;

pub(super) type Client = BaseConsumer<Callbacks>;

pub(super) struct Callbacks(pub(super) Arc<Group>);

impl ClientContext for Callbacks {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        // This is all that the client says when it finds that its position no longer exists.
        if matches!(level, RDKafkaLogLevel::Warning) && message.contains("offset reset") {
            self.0.notify(Notice::warning(format!("a position no longer exists: {message}")));
            self.0.state.lock().resets.extend(read_reset(message));
        }
        self.0.context.log(level, facility, message);
    }

    fn stats_raw(&self, json: &[u8]) {
        self.0.context.stats_raw(json);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.0.context.error(error, reason);
    }

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        self.0.context.generate_oauth_token(config)
    }
}

impl ConsumerContext for Callbacks {
    fn pre_rebalance(&self, client: &Client, rebalance: &Rebalance<'_>) {
        match rebalance {
            Rebalance::Assign(list) => rebalance::take_over(client, &self.0, list),
            Rebalance::Revoke(list) => rebalance::hand_over(client, &self.0, list),
            Rebalance::Error(error) => self.0.judge(error.clone(), ""),
        }
    }
}

/// The topic, partition and offset in `[thrd:main]: orders [3]: offset reset (at offset 10 (...`.
fn read_reset(message: &str) -> Option<(String, i32, i64)> {
    let (partition, rest) = message.split_once("]: offset reset (at offset ")?;
    let (topic, id) = partition.rsplit_once(" [")?;
    let (topic, offset) = (topic.rsplit(' ').next()?, rest.split(' ').next()?);
    Some((topic.to_owned(), id.parse().ok()?, offset.parse().ok()?))
}
