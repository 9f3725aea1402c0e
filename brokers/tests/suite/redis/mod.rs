//! Redis Streams, on a real server.

mod cluster;
mod trimming;

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use pushpace::pull::{DeadLetterCounts, Fetch, Replay, Replayed, Retry, Source, SourceError};
use pushpace_brokers::redis::redis::cluster::ClusterClient;
use pushpace_brokers::redis::redis::sentinel::{SentinelClient, SentinelServerType};
use pushpace_brokers::redis::redis::streams::{
    StreamInfoConsumersReply, StreamInfoGroupsReply, StreamRangeReply,
};
use pushpace_brokers::redis::redis::{
    AsyncConnectionConfig, Client, Cmd, FromRedisValue, IntoConnectionInfo, Pipeline, RedisResult,
    cmd, pipe,
};
use pushpace_brokers::redis::{Entry, Letters, RedisSource};

use crate::handling::Plain;
use crate::host::{Host, Real};
use crate::letters::Replays;
use crate::proxy::{Proxy, Route, replace};
use crate::secure::Secured;
use crate::support::*;

const GROUP: &str = "workers";

/// Three nodes are Sentinels if the case's name says so, and otherwise a Redis Cluster.
enum Servers {
    Single(Client),
    Sentinels(SentinelClient),
    Cluster(ClusterClient),
}

impl Servers {
    fn at(address: &Address) -> Self {
        match address.nodes() {
            nodes if nodes.len() == 1 => Self::Single(Client::open(nodes[0]).unwrap()),
            nodes if CASE.get().contains("sentinel::") => Self::Sentinels(
                SentinelClient::build(nodes, "scratch", None, SentinelServerType::Master).unwrap(),
            ),
            nodes => Self::Cluster(ClusterClient::new(nodes).unwrap()),
        }
    }

    async fn query<T: FromRedisValue>(self, commands: &Pipeline) -> RedisResult<T> {
        let patient =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let client = match self {
            Self::Single(client) => client,
            Self::Sentinels(mut client) => client.async_get_client().await?,
            Self::Cluster(client) => {
                return commands.query_async(&mut client.get_async_connection().await?).await;
            }
        };
        let mut connection = client.get_multiplexed_async_connection_with_config(&patient).await?;
        commands.query_async(&mut connection).await
    }
}

struct Redis {
    address: Address,
}

impl Redis {
    /// The stream that `keep_dead_letters` uses.
    fn kept(&self) -> String {
        format!("{{{}}}:{GROUP}:dead", self.address.name)
    }

    async fn call<T: FromRedisValue>(&self, command: &Cmd) -> T {
        self.call_all::<(T,)>(pipe().add_command(command.clone())).await.0
    }

    async fn call_all<T: FromRedisValue>(&self, commands: &Pipeline) -> T {
        once_ok("Redis answers", async || Servers::at(&self.address).query(commands).await).await
    }
}

impl Queue for Redis {
    const BROKER: &str = "redis";
    type Host = Real;
    type Source = RedisSource;

    async fn attach(address: &Address) -> Self {
        Self { address: address.clone() }
    }

    async fn declare(&self) {
        self.call(cmd("XGROUP").arg(&["CREATE", &self.address.name, GROUP, "0", "MKSTREAM"])).await
    }

    async fn publish(&self, ids: Range<u32>) {
        let mut commands = pipe();
        commands.cmd("XLEN").arg(&self.address.name); // an empty pipeline is an error
        ids.for_each(|id| _ = commands.cmd("XADD").arg(&[&self.address.name, "*", "id"]).arg(id));
        self.call_all(&commands).await
    }

    async fn remaining(&self) -> u64 {
        let StreamInfoGroupsReply { groups } =
            self.call(cmd("XINFO").arg("GROUPS").arg(&self.address.name)).await;
        let unread = format!("({}", groups[0].last_delivered_id);
        let StreamRangeReply { ids } =
            self.call(cmd("XRANGE").arg(&[&self.address.name, &unread, "+"])).await;
        (groups[0].pending + ids.len()) as u64
    }

    async fn dead_letters(&self) -> Vec<DeadLetter> {
        let StreamRangeReply { ids } =
            self.call(cmd("XRANGE").arg(&[&self.address.dead_letters(), "-", "+"])).await;
        let dead = ids.iter().map(|entry| DeadLetter {
            body: entry.get("id").unwrap(),
            headers: entry
                .map
                .keys()
                .map(|name| (name.clone(), entry.get(name).unwrap()))
                .collect(),
        });
        dead.collect()
    }

    async fn source(address: &Address) -> RedisSource {
        static REPLICAS: AtomicU32 = AtomicU32::new(0);
        let name = format!("{}-{}", std::process::id(), REPLICAS.fetch_add(1, Ordering::Relaxed));
        let (stream, name) = (&address.name, &name);
        let connect = async || match Servers::at(address) {
            Servers::Single(one) => RedisSource::connect(one, stream, GROUP, name).await,
            Servers::Sentinels(all) => {
                RedisSource::connect_sentinel(all, stream, GROUP, name).await
            }
            Servers::Cluster(all) => RedisSource::connect_cluster(all, stream, GROUP, name).await,
        };
        let source = once_ok("the source connects", connect).await;
        source.lease(address.lease).dead_letter(address.dead_letters())
    }

    fn id(entry: &Entry) -> u32 {
        parse_id(entry.get("id").unwrap())
    }
}

impl Deletable for Redis {
    async fn delete(&self) {
        self.call(cmd("DEL").arg(&self.address.name)).await
    }
}

impl Plain for Redis {
    async fn declare_plain(&self) {
        self.declare().await;
    }

    async fn plain_source(address: &Address) -> RedisSource {
        let client = Client::open(address.url.as_str()).unwrap();
        RedisSource::connect(client, &address.name, GROUP, "me").await.unwrap()
    }

    async fn keep_dead_letters(source: RedisSource) -> RedisSource {
        source.keep_dead_letters().await.unwrap()
    }

    async fn kept_ids(&self) -> Vec<u32> {
        let StreamRangeReply { ids } =
            self.call(cmd("XRANGE").arg(self.kept()).arg(&["-", "+"])).await;
        ids.iter().map(|entry| entry.get("id").unwrap()).collect()
    }
}

impl Replays for Redis {
    type Letters = Replayed<Letters>;

    async fn replay(source: &RedisSource, replay: Replay) -> Self::Letters {
        source.replay(replay).await.unwrap()
    }

    async fn count(source: &RedisSource, replay: Replay) -> DeadLetterCounts {
        source.count_dead_letters(replay).await.unwrap()
    }

    async fn store_first_release_copy(&self, id: u32) {
        let ours =
            ["pushpace-id", "1700000000000-0", "pushpace-error", "old", "pushpace-attempts", "3"];
        self.call(cmd("XADD").arg(self.kept()).arg("*").arg("id").arg(id).arg(&ours)).await
    }

    fn has_our_headers(entry: &Entry) -> bool {
        entry.fields().any(|(name, _)| name.starts_with(b"pushpace-"))
    }
}

impl Secured for Redis {
    const REFUSAL: &str = "invalid username-password pair";

    async fn log_in(address: &Address, password: &str) -> Result<RedisSource, SourceError> {
        let client = Client::open(format!("rediss://app:{password}@{}", address.url)).unwrap();
        RedisSource::connect(client, &address.name, GROUP, "app").await
    }
}

mod clustered {
    mod sentinel {
        use crate::redis::Redis;
        case!(nodes_and_replicas_are_killed, crate::fleet::kill::<Redis>("redis"));
        case!(replicas_are_restarted, crate::fleet::restart::<Redis>("redis", false));
    }

    mod sharded {
        use crate::redis::Redis;
        case!(nodes_and_replicas_are_killed, crate::fleet::kill::<Redis>("redis-cluster"));
        case!(replicas_are_restarted, crate::fleet::restart::<Redis>("redis-cluster", false));
    }
}

common_cases!(Redis);
cases!(Redis:
    letters::dead_letters_are_counted_filtered_and_replayed,
    letters::a_replay_goes_on_after_a_crash,
    letters::copies_of_the_first_release_are_replayed,
    handling::bad_messages_with_no_place_to_go_stay_at_the_broker,
    handling::bad_messages_are_kept_in_the_place_that_the_source_makes,
    example::the_example_handles_orders_until_ctrl_c,
    faults::a_restart_of_the_broker_loses_nothing,
    faults::a_host_that_goes_silent_loses_nothing,
    secure::tls_and_a_password_work_beside_a_second_crypto_provider,
    handling::deleting_the_queue_ends_the_consumer_with_an_error,
    sharing::replicas_share_a_backlog_by_their_speeds,
    sharing::a_handler_may_outlast_the_lease,
    sharing::a_stuck_replica_hands_its_waiting_messages_to_another,
);

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_missing_group_is_named_at_once() {
    let address = Setup::<Redis>::new(0, LONG_LEASE).await.address;
    let client = Client::open(address.url).unwrap();
    let error = RedisSource::connect(client, address.name, "absent", "me").await.unwrap_err();
    assert!(error.is_fatal() && error.to_string().contains("'absent'"), "{error}");
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn resp3_binary_fields_and_an_entry_deleted_while_pending_are_no_trouble() {
    let setup = Setup::<Redis>::new(10, SHORT_LEASE).await;
    let (redis, stream) = (&setup.queue, setup.address.name.as_str());
    let read = ["GROUP", GROUP, "crashed", "COUNT", "2", "STREAMS", stream, ">"];
    redis.call::<()>(cmd("XREADGROUP").arg(&read)).await;
    redis.call::<()>(cmd("XTRIM").arg(&[stream, "MAXLEN", "9"])).await;
    redis.call::<()>(cmd("XADD").arg(&[stream, "*", "id", "0"]).arg(b"\xff").arg(b"\xfe")).await;

    let resp3 = setup.address.via(&format!("{}/?protocol=resp3", setup.address.url));
    let consumer = workers(2).pull(Redis::source(&resp3).await).unwrap();
    let handled = Log::default();
    let stop = setup.finished(&handled, 10);
    consumer.run_until(stop, handled.handler::<Redis>(ms(1))).await.unwrap();
    handled.assert_each_once(10);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_dead_letter_that_cannot_be_added_stops_the_consumer_and_is_kept() {
    let setup = Setup::<Redis>::new(1, LONG_LEASE).await;
    setup.queue.call::<()>(cmd("SET").arg(setup.address.dead_letters()).arg("no stream")).await;
    let consumer = setup.consumer(workers(1)).await.retry(Retry::never());
    let error = consumer.run(|_| async { Err::<(), _>("poison") }).await.unwrap_err();
    assert!(error.to_string().contains("WRONGTYPE"), "{error}");
    assert_eq!(setup.queue.remaining().await, 1);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_dead_letter_that_does_not_fit_holds_back_only_the_releases() {
    let setup = Setup::<Redis>::on(Real::private("redis").await, 3, LONG_LEASE).await;
    let mut no_memory = cmd("CONFIG");
    let refuse = setup.queue.call::<()>(no_memory.arg(&["SET", "maxmemory", "1"]));
    crate::faults::a_batch_that_will_come_again_releases_nothing(&setup, refuse).await;
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_full_server_is_not_taken_for_a_wrong_password() {
    let setup = Setup::<Redis>::on(Real::private("redis").await, 0, LONG_LEASE).await;
    let info = setup.address.url.replace("//", "//app:secret@").into_connection_info().unwrap();
    // The password must be all that the client sends, for the server answers only once.
    let settings = info.redis_settings().clone().set_skip_set_lib_name();
    let client = Client::open(info.set_redis_settings(settings)).unwrap();
    let mut only = client.get_connection().unwrap();
    cmd("CONFIG").arg(&["SET", "maxclients", "1"]).exec(&mut only).unwrap();
    // The server's words race with its closing of the connection.
    until("the server says why", async || {
        let refused = RedisSource::connect(client.clone(), &setup.address.name, GROUP, "me").await;
        let error = refused.unwrap_err();
        assert!(!error.is_fatal(), "{error}");
        error.to_string().contains("max number of clients")
    })
    .await;
}

case!(a_passing_refusal_of_the_login_is_not_taken_for_a_wrong_password, async {
    let address = Setup::<Redis>::new(0, LONG_LEASE).await.address;
    // As when a managed service cannot reach what checks its passwords.
    let edit = |bytes: &mut [u8]| replace(bytes, b"-WRONGPASS invalid", b"-ERR out of quota,");
    let proxy = Proxy::listen("127.0.0.1:0", &address.url, Route { delay: ms(0), edit }).await;
    for (url, lasts) in [(proxy.url(), false), (&address.url, true)] {
        let client = Client::open(url.replace("//", "//app:wrong@")).unwrap();
        let error = RedisSource::connect(client, &address.name, GROUP, "me").await.unwrap_err();
        assert!(error.is_fatal() == lasts && error.to_string().contains("password"), "{error}");
    }
});

case!(a_consumer_that_holds_nothing_leaves_the_group, async {
    let setup = Setup::<Redis>::new(1, LONG_LEASE).await;
    let holder = Redis::source(&setup.address).await;
    assert_eq!(Fetch::once(&holder, 1).await.unwrap().len(), 1);
    setup.queue.publish(1..2).await;
    let handled = Log::default();
    let consumer = setup.consumer(workers(1)).await;
    consumer.run_until(handled.reaches(1), handled.handler::<Redis>(ms(1))).await.unwrap();
    holder.close().await.unwrap();

    let StreamInfoConsumersReply { consumers } =
        setup.queue.call(cmd("XINFO").arg(&["CONSUMERS", &setup.address.name, GROUP])).await;
    assert_eq!(Vec::from_iter(consumers.iter().map(|consumer| consumer.pending)), [1]);
});

case!(an_entry_names_its_position_and_its_trace, async {
    let setup = Setup::<Redis>::new(0, LONG_LEASE).await;
    let stream = setup.address.name.as_str();
    let add = [stream, "7-1", "id", "0", "traceparent", TRACEPARENT];
    setup.queue.call::<()>(cmd("XADD").arg(&add)).await;
    let source = Redis::source(&setup.address).await;
    let position = crate::handling::a_trace_is_read_and_kept(&setup, source).await;
    assert_eq!(position, format!("{stream}@7-1"));
});
