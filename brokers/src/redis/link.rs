//! A connection that is opened on first use, and again after it breaks or falls silent.

use pushpace::pull::SourceError;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ErrorKind, FromRedisValue, Pipeline, RedisError,
    RedisResult, Value, pipe,
};
use tokio::sync::Mutex;

use crate::patience::in_time;

const BROKER: &str = "Redis";

/// The codes of errors that no waiting will mend.
const LASTING: [&str; 5] = ["NOGROUP", "WRONGTYPE", "NOAUTH", "WRONGPASS", "NOPERM"];
/// What a server says to a login that will never work.
const WRONG_LOGIN: [&str; 4] =
    ["WRONGPASS", "NOAUTH", "invalid password", "without any password configured"];

/// Where connections come from.
#[derive(Clone)]
#[allow(clippy::large_enum_variant, reason = "a source has two, for its whole life")]
pub(super) enum Server {
    Single(Client),
    #[cfg(feature = "redis-sentinel")]
    Sentinel(std::sync::Arc<Mutex<redis::sentinel::SentinelClient>>),
    #[cfg(feature = "redis-cluster")]
    Cluster(std::sync::Arc<redis::cluster::ClusterClient>),
}

#[derive(Clone)]
enum Connection {
    Single(MultiplexedConnection),
    #[cfg(feature = "redis-cluster")]
    Cluster(redis::cluster_async::ClusterConnection),
}

impl Server {
    /// With Nagle's algorithm, a call that follows an unanswered one would wait a round trip.
    pub(super) fn single(client: &Client) -> Result<Self, SourceError> {
        let info = client.get_connection_info().clone();
        let prompt = info.tcp_settings().clone().set_nodelay(true);
        Client::open(info.set_tcp_settings(prompt)).map(Self::Single).map_err(SourceError::fatal)
    }

    async fn connect(&self) -> RedisResult<Connection> {
        // The client's default limits are so short that they would cut off a blocked read.
        let patient =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        Ok(match self {
            Self::Single(client) => Connection::Single(
                client.get_multiplexed_async_connection_with_config(&patient).await?,
            ),
            #[cfg(feature = "redis-sentinel")]
            Self::Sentinel(client) => Connection::Single(
                client.lock().await.get_async_connection_with_config(&patient).await?,
            ),
            #[cfg(feature = "redis-cluster")]
            Self::Cluster(client) => {
                let patient = redis::cluster::ClusterConfig::new()
                    .set_response_timeout(crate::patience::ANSWER_TIME);
                Connection::Cluster(client.get_async_connection_with_config(patient).await?)
            }
        })
    }
}

impl Connection {
    async fn query<T: FromRedisValue>(self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(mut connection) => command.query_async(&mut connection).await,
            #[cfg(feature = "redis-cluster")]
            Self::Cluster(mut connection) => command.query_async(&mut connection).await,
        }
    }

    async fn query_all<T: FromRedisValue>(self, commands: &Pipeline) -> RedisResult<T> {
        match self {
            Self::Single(mut connection) => commands.query_async(&mut connection).await,
            #[cfg(feature = "redis-cluster")]
            Self::Cluster(mut connection) => commands.query_async(&mut connection).await,
        }
    }
}

pub(super) struct Link {
    server: Server,
    connection: Mutex<Option<Connection>>,
}

impl Link {
    pub(super) fn new(server: Server) -> Self {
        Self { server, connection: Mutex::new(None) }
    }

    /// One more, to the same server.
    pub(super) fn another(&self) -> Self {
        Self::new(self.server.clone())
    }

    pub(super) async fn call<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, SourceError> {
        self.exchange(|connection| connection.query(command)).await
    }

    /// In a cluster they must all be on one key.
    pub(super) async fn call_all<T: FromRedisValue>(
        &self,
        commands: &Pipeline,
    ) -> Result<T, SourceError> {
        self.exchange(|connection| connection.query_all(commands)).await
    }

    /// Makes two calls in one round trip. The server may refuse the first without harm to the second.
    pub(super) async fn call_after(
        &self,
        first: Cmd,
        second: Cmd,
    ) -> Result<(Value, Value), SourceError> {
        let mut both = pipe();
        both.ignore_errors().add_command(first).add_command(second);
        self.exchange(async |connection| {
            let (first, second): (Value, Value) = connection.query_all(&both).await?;
            Ok((first, second.extract_error()?))
        })
        .await
    }

    /// Whether two keys may be on different primaries.
    pub(super) fn may_part(&self, one: &str, other: &str) -> bool {
        #[cfg(feature = "redis-cluster")]
        let is_cluster = matches!(self.server, Server::Cluster(_));
        #[cfg(not(feature = "redis-cluster"))]
        let is_cluster = false;
        is_cluster && hashed_part(one) != hashed_part(other)
    }

    async fn exchange<T, F: Future<Output = RedisResult<T>>>(
        &self,
        request: impl FnOnce(Connection) -> F,
    ) -> Result<T, SourceError> {
        let exchange = async { request(self.connection().await?).await };
        let classify = |error| self.classify(error);
        let result = in_time(BROKER, async { exchange.await.map_err(classify) }).await;
        // Also after an error from the server: a new connection may reach the new primary.
        if result.is_err()
            && let Ok(mut connection) = self.connection.try_lock()
        {
            *connection = None;
        }
        result
    }

    async fn connection(&self) -> RedisResult<Connection> {
        let mut slot = self.connection.lock().await;
        if let Some(connection) = &*slot {
            return Ok(connection.clone());
        }
        Ok(slot.insert(self.server.connect().await?).clone())
    }

    fn classify(&self, error: RedisError) -> SourceError {
        // The client calls any reply to a login a failure of it, even "max number of clients", and
        // a cluster's client keeps only the text. So we go by the server's own words.
        let text = error.to_string();
        let mut is_lasting = error.kind() == ErrorKind::InvalidClientConfig
            || WRONG_LOGIN.iter().any(|words| text.contains(words));
        // Only a cluster's client follows a key to its node.
        let is_single = matches!(self.server, Server::Single(_));
        let lasts = |code: &str| LASTING.contains(&code) || (code == "MOVED" && is_single);
        if let Some(errors) = error.clone().into_server_errors() {
            is_lasting |= errors.iter().any(|(_, error)| lasts(error.code()));
        }
        if is_lasting { SourceError::fatal(error) } else { SourceError::transient(error) }
    }
}

/// What decides a key's slot in a cluster: the part in its first braces, or else all of it.
pub(super) fn hashed_part(key: &str) -> &str {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}'));
    tag.map(|(tag, _)| tag).filter(|tag| !tag.is_empty()).unwrap_or(key)
}
