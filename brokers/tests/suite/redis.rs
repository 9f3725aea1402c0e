//! Redis Streams, on a real server.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use pushpace::pull::Retry;
use pushpace_brokers::redis::redis::aio::MultiplexedConnection;
use pushpace_brokers::redis::redis::streams::{StreamInfoGroupsReply, StreamRangeReply};
use pushpace_brokers::redis::redis::{
    AsyncConnectionConfig, Client, Cmd, FromRedisValue, cmd, pipe,
};
use pushpace_brokers::redis::{Entry, RedisSource};

use crate::host::{Host, Real};
use crate::support::*;

const GROUP: &str = "workers";

struct Redis {
    connection: MultiplexedConnection,
    address: Address,
}

impl Redis {
    async fn call<T: FromRedisValue>(&self, command: &Cmd) -> T {
        command.query_async(&mut self.connection.clone()).await.unwrap()
    }
}

impl Queue for Redis {
    const BROKER: &str = "redis";
    type Host = Real;
    type Source = RedisSource;

    async fn attach(address: &Address) -> Self {
        let client = Client::open(address.url.as_str()).unwrap();
        let patient =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let connection = client.get_multiplexed_async_connection_with_config(&patient).await;
        Self { connection: connection.unwrap(), address: address.clone() }
    }

    async fn declare(&self) {
        self.call(cmd("XGROUP").arg(&["CREATE", &self.address.name, GROUP, "0", "MKSTREAM"])).await
    }

    async fn publish(&self, ids: Range<u32>) {
        let mut commands = pipe();
        commands.cmd("PING"); // an empty pipeline is an error
        ids.for_each(|id| _ = commands.cmd("XADD").arg(&[&self.address.name, "*", "id"]).arg(id));
        commands.exec_async(&mut self.connection.clone()).await.unwrap();
    }

    async fn remaining(&self) -> u64 {
        let StreamInfoGroupsReply { groups } =
            self.call(cmd("XINFO").arg("GROUPS").arg(&self.address.name)).await;
        let unread = format!("({}", groups[0].last_delivered_id);
        let StreamRangeReply { ids } =
            self.call(cmd("XRANGE").arg(&[&self.address.name, &unread, "+"])).await;
        (groups[0].pending + ids.len()) as u64
    }

    async fn dead_letters(&self) -> Vec<u32> {
        let StreamRangeReply { ids } =
            self.call(cmd("XRANGE").arg(&[&self.address.dead_letters(), "-", "+"])).await;
        ids.iter().map(|entry| entry.get("id").unwrap()).collect()
    }

    async fn source(address: &Address) -> RedisSource {
        static REPLICAS: AtomicU32 = AtomicU32::new(0);
        let name = format!("{}-{}", std::process::id(), REPLICAS.fetch_add(1, Ordering::Relaxed));
        let client = Client::open(address.url.as_str()).unwrap();
        let source = RedisSource::connect(client, &address.name, GROUP, name).await.unwrap();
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

common_cases!(Redis);
cases!(Redis:
    example::the_example_handles_orders_until_ctrl_c,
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
