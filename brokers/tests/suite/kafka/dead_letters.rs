//! The copies of dead letters.

use std::future::ready;
use std::net::TcpListener;
use std::time::Duration;

use pushpace::pull::{Retry, Source};
use pushpace_brokers::kafka::KafkaSource;
use pushpace_brokers::kafka::rdkafka::ClientConfig;
use pushpace_brokers::kafka::rdkafka::admin::ResourceSpecifier;
use pushpace_brokers::kafka::rdkafka::message::{Header, OwnedHeaders};
use pushpace_brokers::kafka::rdkafka::producer::{FutureProducer, FutureRecord};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use tokio::time::sleep;

use super::topic::{Kafka, config, connection, secure_config};
use crate::handling::Plain;
use crate::host::{read, shared_folder};
use crate::support::*;

fn copying(address: &Address, producer: &ClientConfig, topic: &str) -> KafkaSource {
    let source = KafkaSource::new(&config(address), &[&address.name]).unwrap();
    source.dead_letter(producer.create().unwrap(), topic)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_dead_letter_that_is_refused_stops_the_consumer_and_is_kept() {
    let setup = Setup::<Kafka>::new(1, LONG_LEASE).await;
    // A compacted topic takes no message without a key.
    let topic = format!("{}-compacted", setup.address.name);
    setup.queue.create(&topic, &[("cleanup.policy", "compact")]).await;
    let source = copying(&setup.address, &connection(&setup.address), &topic);
    let consumer = workers(1).pull(source).unwrap().retry(Retry::never());
    let run = consumer.run_until(sleep(PATIENCE), |_| ready(Err::<(), _>("poison")));
    let error = run.await.unwrap_err();
    assert!(error.to_string().contains(&topic), "{error}");
    assert_eq!(setup.queue.remaining().await, 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_dead_letter_that_waits_holds_back_only_its_own_partition() {
    let setup = Setup::<Kafka>::new(400, LONG_LEASE).await;
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut producer = connection(&setup.address.via(&silent.local_addr().unwrap().to_string()));
    let source = copying(&setup.address, producer.set("message.timeout.ms", "500"), "dead");
    let errors = Errors::default();
    let consumer = workers(4).pull(source).unwrap().retry(Retry::never());
    let stop = async {
        until("it is tried again", async || errors.count("timed out") >= 2).await;
        let is_held = async || setup.queue.committed().await == [1, 100, 100, 100];
        until("the other partitions are committed", is_held).await;
    };
    let handler = |message| ready(if Kafka::id(&message) == 4 { Err("poison") } else { Ok(()) });
    let run = consumer.on_source_error(errors.hook()).run_until(stop, handler);
    let error = run.await.unwrap_err();
    assert!(error.to_string().contains("not yet stored"), "{error}");
    assert_eq!(setup.queue.committed().await, [1, 100, 100, 100]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_dead_letter_that_is_too_large_leaves_a_pointer_to_its_original() {
    let setup = Setup::<Kafka>::new(0, LONG_LEASE).await;
    let (address, body) = (&setup.address, "x".repeat(5000));
    let record = FutureRecord::<(), _>::to(&address.name).partition(2).payload(&body);
    setup.queue.producer.send(record, PATIENCE).await.unwrap();
    let mut producer = connection(address);
    let source =
        copying(address, producer.set("message.max.bytes", "2000"), &address.dead_letters());
    let consumer = workers(1).pull(source).unwrap().retry(Retry::never());
    consumer.run_until(setup.emptied(), |_| ready(Err::<(), _>("poison"))).await.unwrap();

    let dead = setup.queue.dead_letters().await.remove(0);
    assert_eq!((dead.body.len(), &*dead.headers["pushpace-omitted"]), (0, "too large"));
    assert_eq!(dead.headers["pushpace-origin"], format!("{}/2/0", address.name));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_message_that_is_given_up_again_has_only_the_new_cause() {
    let setup = Setup::<Kafka>::new(0, LONG_LEASE).await;
    let headers = [("pushpace-error", "stale"), ("pushpace-omitted", "stale"), ("own", "kept")]
        .into_iter()
        .fold(OwnedHeaders::new(), |all, (key, it)| all.insert(Header { key, value: Some(it) }));
    let record = FutureRecord::<(), _>::to(&setup.address.name).payload("0").headers(headers);
    setup.queue.producer.send(record, PATIENCE).await.unwrap();
    let consumer = setup.consumer(workers(1)).await.retry(Retry::never());
    consumer.run_until(setup.emptied(), |_| ready(Err::<(), _>("poison"))).await.unwrap();

    let headers = setup.queue.dead_letters().await.remove(0).headers;
    assert_eq!((&*headers["pushpace-error"], &*headers["own"]), ("poison", "kept"));
    assert!(!headers.values().any(|value| value == "stale"), "{headers:?}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_program_may_ask_for_dead_letters_to_be_discarded() {
    let setup = Setup::<Kafka>::new(4, LONG_LEASE).await;
    let source = Kafka::source(&setup.address).await.discard_dead_letters();
    let consumer = workers(1).pull(source).unwrap().retry(Retry::never());
    consumer.run_until(setup.emptied(), |_| ready(Err::<(), _>("poison"))).await.unwrap();
    assert!(setup.queue.dead_ids().await.is_empty());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn the_topic_that_the_source_makes_keeps_the_largest_message_whole_and_for_good() {
    const WEEK: Duration = Duration::from_hours(7 * 24);
    let setup = Setup::<Kafka>::plain(0).await;
    // Bytes that do not shrink, a little under the broker's limit and above a producer's default.
    let mut body = vec![0; 1_048_400];
    Pcg64::seed_from_u64(1).fill_bytes(&mut body);
    let producer: FutureProducer =
        connection(&setup.address).set("message.max.bytes", "2000000").create().unwrap();
    producer
        .send(FutureRecord::<(), _>::to(&setup.address.name).payload(&body), PATIENCE)
        .await
        .unwrap();

    let source = Kafka::plain_source(&setup.address).await.keep_dead_letters().await.unwrap();
    assert_eq!(source.terms(), source.terms().retention(WEEK));
    let consumer = workers(1).pull(source).unwrap().retry(Retry::never());
    consumer.run_until(setup.emptied(), |_| ready(Err::<(), _>("poison"))).await.unwrap();
    assert!(setup.queue.kept().await[0].body == body);

    let topic = format!("{}-dead-letters", setup.address.name);
    let (admin, options) = (setup.queue.admin(), <_>::default());
    let described = admin.describe_configs(&[ResourceSpecifier::Topic(&topic)], &options).await;
    let settings = described.unwrap().remove(0).unwrap();
    assert_eq!(settings.get("retention.ms").unwrap().value.as_deref(), Some("-1"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_wrong_password_is_named_when_the_topic_is_to_be_made() {
    let folder = shared_folder("kafka");
    let address = Address::new(read(&folder, "tls-address"), LONG_LEASE);
    let mut config = secure_config(&address, "PLAIN");
    config.set("ssl.ca.location", folder.join("ca.pem").to_str().unwrap());
    config.set("sasl.username", "app").set("sasl.password", "wrong");
    let error = KafkaSource::new(&config, &["t"]).unwrap().keep_dead_letters().await.unwrap_err();
    assert!(error.is_fatal() && error.to_string().contains("Invalid username or"), "{error}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_trace_is_read_and_kept() {
    let setup = Setup::<Kafka>::new(0, LONG_LEASE).await;
    let name = &setup.address.name;
    let headers =
        OwnedHeaders::new().insert(Header { key: "traceparent", value: Some(TRACEPARENT) });
    let record = FutureRecord::<(), _>::to(name).partition(3).payload("0").headers(headers);
    setup.queue.producer.send(record, PATIENCE).await.unwrap();
    let source = Kafka::source(&setup.address).await;
    assert_eq!(
        crate::handling::a_trace_is_read_and_kept(&setup, source).await,
        format!("{name}/3@0")
    );
}
