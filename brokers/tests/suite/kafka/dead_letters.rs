//! The copies of dead letters.

use std::future::ready;
use std::net::TcpListener;

use pushpace::pull::Retry;
use pushpace_brokers::kafka::KafkaSource;
use pushpace_brokers::kafka::rdkafka::ClientConfig;
use pushpace_brokers::kafka::rdkafka::producer::FutureRecord;
use tokio::time::sleep;

use super::topic::{Kafka, config, connection};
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
