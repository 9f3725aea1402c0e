//! What the client calls, always from `poll` and so on the polling thread.

use std::error::Error;
use std::sync::Arc;

use parking_lot::Mutex;
use pushpace::pull::SourceError;
use rdkafka::client::OAuthToken;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{ClientContext, TopicPartitionList};

use super::group::Group;
use super::start::{self, Start};

pub(super) type Client = BaseConsumer<Callbacks>;

pub(super) struct Callbacks {
    pub(super) group: Arc<Group>,
    pub(super) topics: Vec<String>,
    pub(super) start: Start,
    pub(super) user: Box<dyn UserContext>,
    /// The client's words on the error that `poll` is about to return as a bare code.
    pub(super) reason: Mutex<String>,
}

impl Callbacks {
    /// Passes an error on to the consumer, as fatal if no waiting will mend it.
    pub(super) fn report(&self, error: KafkaError) {
        let reason = std::mem::take(&mut *self.reason.lock());
        let was_assigned = self.group.state.lock().was_assigned;
        self.group.report(match is_lasting(&error, &reason, was_assigned) {
            true => {
                let text = format!("cannot consume {:?}: {error}: {reason}", self.topics);
                SourceError::fatal(text.trim_end_matches([':', ' ']))
            }
            false => SourceError::transient(error),
        });
    }
}

fn is_lasting(error: &KafkaError, reason: &str, was_assigned: bool) -> bool {
    use RDKafkaErrorCode::*;
    match error.rdkafka_error_code() {
        _ if matches!(error, KafkaError::MessageConsumptionFatal(_)) => true,
        Some(TopicAuthorizationFailed | GroupAuthorizationFailed | AutoOffsetReset) => true,
        // A batch that cannot be unpacked is fetched again for ever.
        Some(BadCompression | NotImplemented) => true,
        // The same codes stand for a connection that broke in mid-login, and for a token that
        // could not be had this time.
        Some(Authentication) => ["SASL authentication error", "Unsupported SASL mechanism"]
            .iter()
            .any(|refusal| reason.contains(refusal)),
        Some(SSL) => reason.contains("certificate verify failed"),
        // Later on it may only be a broker that has restarted and knows no topics yet.
        Some(UnknownTopicOrPartition) => !was_assigned,
        _ => false,
    }
}

impl ClientContext for Callbacks {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        // This is all that the client says when it finds that its position no longer exists.
        if matches!(level, RDKafkaLogLevel::Warning) && message.contains("offset reset") {
            self.group.warn(format!("messages may have been skipped: {message}"));
        }
        self.user.log(level, facility, message);
    }

    fn stats_raw(&self, json: &[u8]) {
        self.user.stats_raw(json);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        reason.clone_into(&mut self.reason.lock());
        self.user.error(error, reason);
    }

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        self.user.generate_oauth_token(config)
    }
}

impl ConsumerContext for Callbacks {
    fn pre_rebalance(&self, client: &Client, rebalance: &Rebalance<'_>) {
        match rebalance {
            Rebalance::Assign(list) => start::take_over(client, list),
            Rebalance::Revoke(list) => self.group.hand_over(client, list),
            Rebalance::Error(error) => self.report(error.clone()),
        }
    }

    fn commit_callback(&self, result: KafkaResult<()>, _offsets: &TopicPartitionList) {
        if let Err(error) = super::poller::unless_nothing_to_commit(result) {
            self.group.report(SourceError::transient(error));
        }
    }
}

/// A [`ClientContext`], which has a constant and so cannot be boxed itself.
pub(super) trait UserContext: Send + Sync {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str);
    fn stats_raw(&self, json: &[u8]);
    fn error(&self, error: KafkaError, reason: &str);
    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>>;
}

pub(super) struct Boxable<C>(pub(super) C);

impl<C: ClientContext> UserContext for Boxable<C> {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.0.log(level, facility, message);
    }

    fn stats_raw(&self, json: &[u8]) {
        self.0.stats_raw(json);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.0.error(error, reason);
    }

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        self.0.generate_oauth_token(config)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_cannot_pass_is_lasting() {
        use RDKafkaErrorCode::*;
        let lasts = |code, reason| is_lasting(&KafkaError::MessageConsumption(code), reason, true);
        assert!(lasts(NotImplemented, "Decompression (codec 0x4) of message at 0 failed"));
        assert!(lasts(Authentication, "SASL authentication error: Invalid username or password"));
        assert!(!lasts(Authentication, "SASL PLAIN mechanism handshake failed: Local: Timed out"));
        assert!(!lasts(Authentication, "Failed to acquire SASL OAUTHBEARER token: timed out"));
        assert!(!lasts(SSL, "SSL handshake failed: Connection reset by peer"));
    }
}
