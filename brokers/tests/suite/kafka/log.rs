//! What a partition's log can hold, and how it can change under the group.

use pushpace::pull::{Fetch, Notice, Source};
use pushpace_brokers::kafka::rdkafka::Offset;
use pushpace_brokers::kafka::rdkafka::admin::NewPartitions;
use pushpace_brokers::kafka::rdkafka::consumer::{BaseConsumer, Consumer};
use pushpace_brokers::kafka::rdkafka::producer::{FutureProducer, FutureRecord, Producer};
use pushpace_brokers::kafka::rdkafka::{Message as _, TopicPartitionList};
use tokio::task::block_in_place;
use tokio::time::timeout;

use super::topic::{Kafka, connection, partitions};
use crate::support::*;

fn sorted(handled: &Log) -> Vec<u32> {
    let mut ids = handled.ids();
    ids.sort_unstable();
    ids
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn every_compression_is_read() {
    let (setup, handled) = (Setup::<Kafka>::new(0, LONG_LEASE).await, Log::default());
    for (first, codec) in (0..).step_by(100).zip(["gzip", "snappy", "lz4", "zstd"]) {
        let mut config = connection(&setup.address);
        let producer = config.set("compression.codec", codec).set("linger.ms", "200").create();
        // The client compresses only a batch that shrinks.
        setup.queue.send(&producer.unwrap(), first..first + 100, Some(&"key".repeat(100))).await;
    }
    let consumer = setup.consumer(workers(4)).await;
    consumer
        .run_until(setup.finished(&handled, 400), handled.handler::<Kafka>(ms(1)))
        .await
        .unwrap();
    handled.assert_each_once(400);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn only_committed_transactions_are_handled() {
    let (setup, handled) = (Setup::<Kafka>::new(0, LONG_LEASE).await, Log::default());
    let mut config = connection(&setup.address);
    config.set("transactional.id", &setup.address.name).set("transaction.timeout.ms", "300000");
    let producer: FutureProducer = config.create().unwrap();
    block_in_place(|| producer.init_transactions(PATIENCE)).unwrap();
    for (ids, commits) in [(0..40, true), (1000..1040, false), (40..80, true), (2000..2040, false)]
    {
        producer.begin_transaction().unwrap();
        setup.queue.send(&producer, ids, None).await;
        block_in_place(|| match commits {
            true => producer.commit_transaction(PATIENCE).unwrap(),
            false => producer.abort_transaction(PATIENCE).unwrap(),
        });
    }
    let consumer = setup.consumer(workers(4)).await;
    let monitor = consumer.monitor();
    let stop = async {
        handled.has_all(80).await;
        until("the markers are no backlog", async || stats(&monitor).backlog() == Some(0)).await;
    };
    consumer.run_until(stop, handled.handler::<Kafka>(ms(1))).await.unwrap();
    handled.assert_each_once(80);
    // Three transactions of ten messages, and the markers of two.
    assert_eq!(setup.queue.committed().await, [32; 4]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn the_gaps_of_a_compacted_topic_do_not_hold_the_commit() {
    let Setup { address, .. } = Setup::<Kafka>::new(0, LONG_LEASE).await;
    let address = Address::new(address.url, LONG_LEASE);
    let (kafka, handled) = (Kafka::attach(&address).await, Log::default());
    let settings =
        [("cleanup.policy", "compact"), ("segment.ms", "100"), ("min.cleanable.dirty.ratio", "0")];
    kafka.create(&address.name, &settings).await;
    kafka.send(&kafka.producer, 0..4, Some("kept")).await;
    kafka.send(&kafka.producer, 4..400, Some("replaced")).await;
    // A later message closes the segment, which the broker then compacts.
    let mut end = 400;
    until("every partition is compacted", async || {
        tokio::time::sleep(ms(500)).await;
        kafka.send(&kafka.producer, end..end + 4, Some(&end.to_string())).await;
        end += 4;
        block_in_place(|| (0..4).all(|id| offset_from(&address, id, 1) == 99))
    })
    .await;
    let consumer = workers(4).pull(Kafka::source(&address).await).unwrap();
    let stop = until("all is committed", async || kafka.remaining().await == 0);
    consumer.run_until(stop, handled.handler::<Kafka>(ms(1))).await.unwrap();
    assert_eq!(sorted(&handled), Vec::from_iter((0..4).chain(396..end)));
}

/// The offset of a partition's first message from `start` on.
fn offset_from(address: &Address, partition: i32, start: i64) -> i64 {
    let mut config = connection(address);
    config.set("group.id", "readers").set("enable.auto.commit", "false");
    let (reader, mut list) = (config.create::<BaseConsumer>().unwrap(), TopicPartitionList::new());
    list.add_partition_offset(&address.name, partition, Offset::Offset(start)).unwrap();
    reader.assign(&list).unwrap();
    reader.iter().find_map(Result::ok).unwrap().offset()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn retention_that_passes_the_group_is_counted_and_what_is_left_is_read() {
    let setup = Setup::<Kafka>::new(400, LONG_LEASE).await;
    setup.queue.commit(10).await;
    // This moves the start of the log just as retention does.
    let before = partitions(&setup.address.name, Offset::Offset(60));
    setup.queue.admin().delete_records(&before, &<_>::default()).await.unwrap();

    let (source, handled, mut lost) = (Kafka::source(&setup.address).await, Log::default(), 0);
    until("the loss is counted", async || {
        let fetched = timeout(ms(100), Fetch::once(&source, 400)).await;
        for delivery in fetched.into_iter().flatten().flatten() {
            handled.push(Kafka::id(delivery.message()));
        }
        for notice in source.notices() {
            if let Notice::Lost { reason: "retention", count, .. } = notice {
                lost += count;
            }
        }
        (lost, handled.len()) == (200, 160)
    })
    .await;
    assert_eq!(sorted(&handled), Vec::from_iter(240..400));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_partition_that_is_added_is_read_from_its_beginning() {
    let (setup, handled) = (Setup::<Kafka>::new(4, LONG_LEASE).await, Log::default());
    let (name, handler) = (&setup.address.name, || handled.handler::<Kafka>(ms(1)));
    setup.consumer(workers(4)).await.run_until(setup.emptied(), handler()).await.unwrap();
    let more = NewPartitions::new(name, 5);
    setup.queue.admin().create_partitions([&more], &<_>::default()).await.unwrap();
    once_ok("the new partition takes a message", async || {
        let producer: FutureProducer = connection(&setup.address).create().unwrap();
        producer.send(FutureRecord::<(), _>::to(name).partition(4).payload("4"), PATIENCE).await
    })
    .await;
    setup.consumer(workers(4)).await.run_until(handled.has_all(5), handler()).await.unwrap();
}

/// A commit beyond the end is what a truncated log leaves behind.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_position_below_the_last_commit_is_committed() {
    let (setup, handled) = (Setup::<Kafka>::new(200, LONG_LEASE).await, Log::default());
    setup.queue.commit(1000).await;
    let stop = until("the commit goes back", async || setup.queue.committed().await == [50; 4]);
    let consumer = setup.consumer(workers(4)).await;
    consumer.run_until(stop, handled.handler::<Kafka>(ms(1))).await.unwrap();
    handled.assert_each_once(200);
}
