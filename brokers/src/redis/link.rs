//! A connection that is opened on first use, and again after it breaks or falls silent.

use pushpace::pull::SourceError;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ErrorKind, FromRedisValue, Pipeline, RedisError,
    RedisResult,
};
use tokio::sync::Mutex;

use crate::patience::in_time;

const BROKER: &str = "Redis";

/// The codes of errors that no waiting will mend.
const LASTING: [&str; 6] = ["NOGROUP", "WRONGTYPE", "NOAUTH", "WRONGPASS", "NOPERM", "MOVED"];

pub(super) struct Link {
    client: Client,
    connection: Mutex<Option<MultiplexedConnection>>,
}

impl Link {
    pub(super) fn new(client: Client) -> Self {
        Self { client, connection: Mutex::new(None) }
    }

    pub(super) async fn call<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, SourceError> {
        self.exchange(|mut connection| async move { command.query_async(&mut connection).await })
            .await
    }

    pub(super) async fn call_all(&self, commands: &Pipeline) -> Result<(), SourceError> {
        self.exchange(|mut connection| async move { commands.exec_async(&mut connection).await })
            .await
    }

    async fn exchange<T, F: Future<Output = RedisResult<T>>>(
        &self,
        request: impl FnOnce(MultiplexedConnection) -> F,
    ) -> Result<T, SourceError> {
        let exchange = async { request(self.connection().await?).await };
        let result = in_time(BROKER, async { exchange.await.map_err(classify) }).await;
        // Also after an error from the server: a new connection may reach the new primary.
        if result.is_err()
            && let Ok(mut connection) = self.connection.try_lock()
        {
            *connection = None;
        }
        result
    }

    async fn connection(&self) -> RedisResult<MultiplexedConnection> {
        let mut slot = self.connection.lock().await;
        if let Some(connection) = &*slot {
            return Ok(connection.clone());
        }
        // The client's default limits are so short that they would cut off a blocked read.
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let connection = self.client.get_multiplexed_async_connection_with_config(&config).await?;
        Ok(slot.insert(connection).clone())
    }
}

fn classify(error: RedisError) -> SourceError {
    let mut is_lasting =
        matches!(error.kind(), ErrorKind::AuthenticationFailed | ErrorKind::InvalidClientConfig);
    if let Some(errors) = error.clone().into_server_errors() {
        is_lasting |= errors.iter().any(|(_, error)| LASTING.contains(&error.code()));
    }
    if is_lasting { SourceError::fatal(error) } else { SourceError::transient(error) }
}
