//! The program's [`ClientContext`], which every client of one source shares.

use std::error::Error;
use std::sync::Arc;

use parking_lot::Mutex;
use rdkafka::ClientContext;
use rdkafka::client::OAuthToken;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};

#[derive(Clone)]
pub(super) struct Context {
    user: Arc<dyn Erased>,
    /// The client's last error with its words, which its calls leave out.
    last_error: Arc<Mutex<Option<(KafkaError, String)>>>,
}

impl Context {
    pub(super) fn new(user: impl ClientContext + 'static) -> Self {
        Self { user: Arc::new(Wrapped(user)), last_error: Arc::default() }
    }

    pub(super) fn for_another_client(&self) -> Self {
        Self { user: self.user.clone(), last_error: Arc::default() }
    }

    pub(super) fn take_error(&self) -> Option<(KafkaError, String)> {
        self.last_error.lock().take()
    }
}

impl ClientContext for Context {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.user.log(level, facility, message);
    }

    fn stats_raw(&self, json: &[u8]) {
        self.user.stats_raw(json);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        // That one follows the error which says why they are down.
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            *self.last_error.lock() = Some((error.clone(), reason.to_owned()));
        }
        self.user.error(error, reason);
    }

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        self.user.generate_oauth_token(config)
    }
}

impl ConsumerContext for Context {}

/// A [`ClientContext`], which has a constant and so cannot be boxed itself.
trait Erased: Send + Sync {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str);
    fn stats_raw(&self, json: &[u8]);
    fn error(&self, error: KafkaError, reason: &str);
    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>>;
}

struct Wrapped<C>(C);

impl<C: ClientContext> Erased for Wrapped<C> {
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
