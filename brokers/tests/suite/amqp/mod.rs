//! RabbitMQ, on a real server, with both kinds of queue.

mod letters;
mod limits;
mod refusals;

use std::future::ready;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::SystemTime;

use pushpace::pull::{Delivery, Fetch, Settlement, Source, SourceError, Verdict};
use pushpace_brokers::amqp::lapin::options::QueueDeclareOptions;
use pushpace_brokers::amqp::lapin::types::{AMQPValue, FieldTable};
use pushpace_brokers::amqp::lapin::{BasicProperties, Channel, Connection};
use pushpace_brokers::amqp::{self, AmqpSource};
use tokio::time::sleep;

use crate::handling::Plain;
use crate::host::{Host, Real};
use crate::secure::Secured;
use crate::support::*;

struct Rabbit<const QUORUM: bool> {
    channel: Channel,
    address: Address,
}

type Quorum = Rabbit<true>;
type Classic = Rabbit<false>;

fn text(text: &str) -> AMQPValue {
    AMQPValue::LongString(text.into())
}

fn table(fields: impl IntoIterator<Item = (&'static str, AMQPValue)>) -> FieldTable {
    let mut table = FieldTable::default();
    fields.into_iter().for_each(|(name, value)| _ = table.insert(name.into(), value));
    table
}

impl<const QUORUM: bool> Rabbit<QUORUM> {
    /// A queue with these arguments and its type, beside one for dead letters that it knows nothing of.
    async fn with_arguments(
        messages: u32,
        arguments: impl IntoIterator<Item = (&'static str, AMQPValue)>,
    ) -> Setup<Self> {
        let host = Real::shared("amqp").await;
        let address = Address::new(host.url(), LONG_LEASE);
        let queue = Self::attach(&address).await;
        queue.declare_one(&address.dead_letters(), FieldTable::default()).await;
        queue.declare_with(arguments).await;
        queue.publish(0..messages).await;
        Setup { queue, address, host }
    }

    async fn declare_with(&self, arguments: impl IntoIterator<Item = (&'static str, AMQPValue)>) {
        let kind = ("x-queue-type", text(if QUORUM { "quorum" } else { "classic" }));
        self.declare_one(&self.address.name, table(arguments.into_iter().chain([kind]))).await;
    }

    async fn declare_one(&self, name: &str, arguments: FieldTable) {
        let durable = QueueDeclareOptions::durable();
        self.channel.queue_declare(name.into(), durable, arguments).await.unwrap();
    }

    async fn send(&self, queue: &str, body: &str, properties: BasicProperties) {
        let (options, body) = (<_>::default(), body.as_bytes());
        let sent = self.channel.basic_publish("".into(), queue.into(), options, body, properties);
        assert!(sent.await.unwrap().await.unwrap().is_ack());
    }
}

impl<const QUORUM: bool> Queue for Rabbit<QUORUM> {
    const BROKER: &str = "amqp";
    type Host = Real;
    type Source = AmqpSource;

    async fn attach(address: &Address) -> Self {
        let connection = Connection::connect(address.nodes()[0], <_>::default()).await.unwrap();
        let channel = connection.create_channel().await.unwrap();
        channel.confirm_select(<_>::default()).await.unwrap();
        Self { channel, address: address.clone() }
    }

    async fn declare(&self) {
        // In a cluster, a classic queue would go down with its node.
        let kind = (self.address.nodes().len() > 1).then(|| ("x-queue-type", text("quorum")));
        let dead = self.address.dead_letters();
        self.declare_one(&dead, table(kind)).await;
        let route =
            [("x-dead-letter-exchange", text("")), ("x-dead-letter-routing-key", text(&dead))];
        self.declare_with(route).await;
    }

    async fn publish(&self, ids: Range<u32>) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let persistent = BasicProperties::default().with_delivery_mode(2).with_timestamp(now);
        let mut unconfirmed = Vec::from_iter(ids);
        // A quorum queue refuses messages for a while after a restart.
        until("the messages are confirmed", async || {
            let mut confirms = Vec::new();
            for id in std::mem::take(&mut unconfirmed) {
                let (key, body) = (self.address.name.as_str().into(), id.to_string().into_bytes());
                let (options, properties) = (<_>::default(), persistent.clone());
                let sent = self.channel.basic_publish("".into(), key, options, &body, properties);
                confirms.push((id, sent.await.unwrap()));
            }
            for (id, confirm) in confirms {
                unconfirmed.extend(confirm.await.unwrap().is_nack().then_some(id));
            }
            unconfirmed.is_empty()
        })
        .await;
    }

    /// Messages that a consumer holds are counted only once it has left.
    async fn remaining(&self) -> u64 {
        let passive = QueueDeclareOptions { passive: true, ..<_>::default() };
        let name = self.address.name.as_str().into();
        let queue = self.channel.queue_declare(name, passive, <_>::default()).await;
        queue.unwrap().message_count().into()
    }

    async fn dead_letters(&self) -> Vec<DeadLetter> {
        let get = || self.channel.basic_get(self.address.dead_letters().into(), <_>::default());
        let mut dead = Vec::new();
        while let Some(message) = get().await.unwrap() {
            let headers = message.properties.headers().clone().unwrap_or_default();
            let texts = (headers.into_iter()).filter_map(|(name, value)| {
                Some((name.to_string(), value.as_long_string()?.to_string()))
            });
            dead.push(DeadLetter { body: message.data.clone(), headers: texts.collect() });
        }
        dead
    }

    async fn source(address: &Address) -> AmqpSource {
        let nodes: Vec<String> = address.nodes().into_iter().map(str::to_owned).collect();
        let turn = AtomicUsize::new(std::process::id() as usize);
        let connect = move || {
            let url = nodes[turn.fetch_add(1, Ordering::Relaxed) % nodes.len()].clone();
            async move { Connection::connect(&url, <_>::default()).await }
        };
        AmqpSource::connect_with(connect, &address.name).await.unwrap()
    }

    async fn copying_source(address: &Address) -> AmqpSource {
        Self::source(address).await.dead_letter("", address.dead_letters())
    }

    fn id(message: &amqp::Message) -> u32 {
        parse_id(message.data())
    }
}

impl<const QUORUM: bool> Deletable for Rabbit<QUORUM> {
    async fn delete(&self) {
        self.channel.queue_delete(self.address.name.as_str().into(), <_>::default()).await.unwrap();
    }
}

impl<const QUORUM: bool> Plain for Rabbit<QUORUM> {
    async fn declare_plain(&self) {
        self.declare_with([]).await;
    }

    async fn plain_source(address: &Address) -> AmqpSource {
        AmqpSource::connect(&address.url, &address.name).await.unwrap()
    }

    async fn keep_dead_letters(source: AmqpSource) -> AmqpSource {
        source.keep_dead_letters().await.unwrap()
    }

    async fn kept_ids(&self) -> Vec<u32> {
        self.dead_ids().await
    }
}

impl Secured for Quorum {
    const REFUSAL: &str = "Login was refused";

    async fn log_in(address: &Address, password: &str) -> Result<AmqpSource, SourceError> {
        AmqpSource::connect(&format!("amqps://app:{password}@{}", address.url), &address.name).await
    }
}

mod clustered {
    case!(nodes_and_replicas_are_killed, crate::fleet::kill::<super::Quorum>("amqp"));
    case!(replicas_are_restarted, crate::fleet::restart::<super::Quorum>("amqp", false));
}

mod quorum {
    common_cases!(super::Quorum);
    cases!(super::Quorum:
        letters::dead_letters_are_counted_filtered_and_replayed,
        letters::a_replay_goes_on_after_a_crash,
        letters::copies_of_the_first_release_are_replayed,
        handling::bad_messages_with_no_place_to_go_stay_at_the_broker,
        handling::bad_messages_are_kept_in_the_place_that_the_source_makes,
        amqp::the_prefetch_follows_the_window_up_and_down,
        example::the_example_handles_orders_until_ctrl_c,
        faults::a_restart_of_the_broker_loses_nothing,
        faults::a_host_that_goes_silent_loses_nothing,
        secure::tls_and_a_password_work_beside_a_second_crypto_provider,
        amqp::a_new_prefetch_keeps_the_order,
        handling::deleting_the_queue_ends_the_consumer_with_an_error,
        sharing::replicas_share_a_backlog_by_their_speeds,
    );
}

mod classic {
    cases!(super::Classic:
        letters::dead_letters_are_counted_filtered_and_replayed,
        letters::a_replay_goes_on_after_a_crash,
        letters::copies_of_the_first_release_are_replayed,
        handling::bad_messages_with_no_place_to_go_stay_at_the_broker,
        handling::bad_messages_are_kept_in_the_place_that_the_source_makes,
        amqp::the_prefetch_follows_the_window_up_and_down,
        amqp::a_new_prefetch_keeps_the_order,
        faults::a_cut_connection_loses_nothing,
        faults::a_graceful_shutdown_loses_and_repeats_nothing,
        faults::a_killed_process_loses_nothing,
        handling::a_key_keeps_its_order_through_failures,
        handling::a_message_that_keeps_failing_is_dead_lettered,
        handling::failures_and_panics_lose_nothing,
        sharing::replicas_share_a_backlog_by_their_speeds,
    );
}

async fn a_new_prefetch_keeps_the_order<Q: Queue>() {
    let setup = Setup::<Q>::new(0, LONG_LEASE).await;
    raise_the_prefetch_while_publishing(&setup.queue, &setup.address).await;
}

async fn raise_the_prefetch_while_publishing<Q: Queue>(queue: &Q, address: &Address) {
    let (source, mut ids) = (Q::source(address).await, Vec::new());
    let publish = async {
        for first in (0..600).step_by(3) {
            queue.publish(first..first + 3).await;
        }
    };
    let read = until("all have come", async || {
        // Each is above the prefetch for the last.
        let window = [1, 4, 16, 64, 256, 1024][ids.len() / 100];
        let deliveries = Fetch::once(&source, window).await.unwrap();
        ids.extend(deliveries.iter().map(|one| Q::id(one.message())));
        let ack = |one: &Delivery<_, _>| Settlement::new(Clone::clone(one.receipt()), Verdict::Ack);
        source.settle(&deliveries.iter().map(ack).collect::<Vec<_>>()).await.unwrap();
        ids.len() >= 600
    });
    tokio::join!(publish, read);
    assert_eq!(ids, Vec::from_iter(0..600));
}

async fn the_prefetch_follows_the_window_up_and_down<Q: Queue>() {
    const MESSAGES: u32 = 4000;
    let setup = Setup::<Q>::new(MESSAGES, LONG_LEASE).await;
    let source = Q::source(&setup.address.via(&setup.host.fragile_url())).await;
    let (slowed, handled) = (Log::default(), Log::default());
    let log = slowed.clone();
    let handler = handled.handler_with::<Q, _>(move |id| {
        let is_slow = id >= 1000;
        (is_slow).then(|| log.push(id));
        sleep(if is_slow { ms(100) } else { ms(1) })
    });
    // What the broker has sent and the handlers have not finished.
    let taken = async || {
        let finished = handled.len() as u64;
        (u64::from(MESSAGES) - setup.queue.remaining().await).saturating_sub(finished)
    };
    let script = async {
        slowed.reaches(8).await;
        let before = taken().await;
        assert!(before > 24, "the prefetch did not grow: {before}");
        until("the prefetch shrinks", async || taken().await <= 24).await;
    };
    workers(8).pull(source).unwrap().run_until(script, handler).await.unwrap();
    handled.assert_each_once(handled.len() as u32);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn the_last_acks_reach_a_quorum_queue_however_hasty_the_shutdown() {
    let setup = Setup::<Quorum>::new(0, LONG_LEASE).await;
    let handled = Log::default();
    for end in (1..=15).map(|round| round * 100) {
        setup.queue.publish(end - 100..end).await;
        // With no worker idle at the end, no fetch is open to delay the shutdown.
        let source = Quorum::source(&setup.address).await;
        let (consumer, gate) = (workers(100).pull(source).unwrap(), Gate::default());
        let monitor = consumer.monitor();
        let stop = async {
            until("all are held", async || stats(&monitor).held() >= 100).await;
            gate.open();
        };
        let closed = gate.clone();
        let handler = handled.handler_with::<Quorum, _>(move |_| closed.pass_if(true));
        consumer.run_until(stop, handler).await.unwrap();
        handled.assert_each_once(end);
    }
    assert_eq!(setup.queue.remaining().await, 0);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn requeued_failures_are_counted_by_a_quorum_queue() {
    let setup = Setup::<Quorum>::new(1, LONG_LEASE).await;
    let source = Quorum::source(&setup.address).await.requeue_failures(true);
    let consumer = workers(1).pull(source).unwrap().retry(QUICKLY.attempts(4));
    let stop = until("it is dead", async || setup.queue.dead_ids().await == [0]);
    let report = consumer.run_until(stop, |_| ready(Err::<(), _>("poison"))).await.unwrap();
    let stats = final_stats(&report);
    let runs = report.counts().handled();
    // With no success beside it, it may be tried past its attempts, up to the queue's limit.
    assert!((4..=20).contains(&runs), "{runs}");
    assert_eq!(
        (stats.delivered(), stats.redelivered(), stats.retried()),
        (runs, runs - 1, runs - 1)
    );
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn an_auto_delete_queue_outlives_a_new_prefetch_and_keeps_its_order() {
    let mut setup = Setup::<Classic>::new(0, LONG_LEASE).await;
    setup.queue.address.name += "-fleeting";
    let (rabbit, address) = (&setup.queue, setup.queue.address.via(&setup.host.fragile_url()));
    let options = QueueDeclareOptions { auto_delete: true, ..QueueDeclareOptions::durable() };
    let name = address.name.as_str().into();
    rabbit.channel.queue_declare(name, options, <_>::default()).await.unwrap();
    raise_the_prefetch_while_publishing(rabbit, &address).await;
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_missing_queue_and_a_bad_address_are_named_at_once() {
    let url = Real::shared("amqp").await.url();
    for (url, queue, expected) in [
        (url.as_str(), "absent", "no queue 'absent'"),
        (url.as_str(), "", "1 to 255 bytes, not 0"),
        ("not a URI", "absent", "amqp://host:port/vhost"),
    ] {
        let error = AmqpSource::connect(url, queue).await.unwrap_err();
        assert!(error.is_fatal() && error.to_string().contains(expected), "{error}");
    }
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_shutdown_costs_a_waiting_message_one_delivery() {
    let setup = Setup::<Quorum>::new(5, LONG_LEASE).await;
    let consumer = setup.consumer(workers(8).key(|message| Quorum::id(message).min(1))).await;
    let monitor = consumer.monitor();
    let stop = until("all are held", async || stats(&monitor).held() == 5);
    let handler = |message| async move {
        if Quorum::id(&message) == 0 {
            return Err("not yet");
        }
        sleep(ms(1000)).await;
        Ok(())
    };
    consumer.run_until(stop, handler).await.unwrap();
    let next = Quorum::source(&setup.address).await;
    let mut attempts = Vec::new();
    until("they come again", async || {
        attempts.extend(Fetch::once(&next, 5).await.unwrap().iter().map(|one| one.attempt()));
        attempts.len() >= 4
    })
    .await;
    assert!(attempts.iter().all(|&attempt| attempt == 2), "{attempts:?}");
}
