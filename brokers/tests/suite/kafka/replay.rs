//! What is particular to a replay on Kafka.

use std::future::ready;

use pushpace::pull::{DeadLetterCounts, Replay, Replayed};
use pushpace_brokers::kafka::rdkafka::Offset;
use pushpace_brokers::kafka::rdkafka::message::{Header, Headers, OwnedHeaders};
use pushpace_brokers::kafka::rdkafka::producer::FutureRecord;
use pushpace_brokers::kafka::{KafkaSource, Letters, Record};

use super::topic::{Kafka, config, connection, partitions};
use crate::letters::{Replays, replay_all};
use crate::support::*;

impl Replays for Kafka {
    type Letters = Replayed<Letters>;

    async fn replay(source: &KafkaSource, replay: Replay) -> Self::Letters {
        source.replay(replay).await.unwrap()
    }

    async fn count(source: &KafkaSource, replay: Replay) -> DeadLetterCounts {
        source.count_dead_letters(replay).await.unwrap()
    }

    /// Of a message that was given up twice, whose stale headers came first.
    async fn store_first_release_copy(&self, id: u32) {
        let (name, body) = (&self.address.name, id.to_string());
        let (topic, origin) = (format!("{name}-dead-letters"), format!("{name}/2/40"));
        let mut headers = OwnedHeaders::new();
        for cause in [["stale", "9", "elsewhere/0/0"], ["old", "3", &origin]] {
            let names = ["pushpace-error", "pushpace-attempts", "pushpace-origin"];
            for (key, value) in names.into_iter().zip(cause) {
                headers = headers.insert(Header { key, value: Some(value) });
            }
        }
        let record = FutureRecord::<(), _>::to(&topic).payload(&body).headers(headers);
        self.producer.send(record, PATIENCE).await.unwrap();
    }

    fn has_our_headers(message: &Record) -> bool {
        let mut headers = message.headers().into_iter().flat_map(Headers::iter);
        headers.any(|header| header.key.starts_with("pushpace-"))
    }
}

async fn give_all_up(setup: &Setup<Kafka>, source: KafkaSource) {
    let consumer = workers(1).pull(source).unwrap();
    let refuse = |_| ready(Err::<(), _>(pushpace::HandlerError::permanent("poison")));
    consumer.run_until(setup.emptied(), refuse).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_group_replays_only_its_own_letters_of_a_shared_topic() {
    let setup = Setup::<Kafka>::new(8, LONG_LEASE).await;
    let address = &setup.address;
    give_all_up(&setup, Kafka::source(address).await).await;
    let other = KafkaSource::new(config(address).set("group.id", "other"), &[&address.name]);
    let other = other.unwrap().dead_letter(setup.queue.producer.clone(), address.dead_letters());
    assert!(replay_all::<Kafka>(&other, Replay::all(), |_| Ok(())).await.is_empty());

    let letters =
        replay_all::<Kafka>(&Kafka::source(address).await, Replay::all(), |_| Ok(())).await;
    let sixth = letters.iter().find(|letter| Kafka::id(letter) == 6).unwrap();
    assert_eq!((sixth.topic(), sixth.partition(), sixth.offset()), (&*address.name, 2, 1));
    assert_eq!((letters.len(), sixth.position()), (8, Some(&*format!("{}/2@1", address.name))));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_pointer_is_replayed_from_its_original_or_else_left() {
    let setup = Setup::<Kafka>::new(0, LONG_LEASE).await;
    let (address, key) = (&setup.address, "k".repeat(5000));
    setup.queue.send(&setup.queue.producer, 0..8, Some(&key)).await;
    let source = || {
        let producer = connection(address).set("message.max.bytes", "2000").create().unwrap();
        let source = KafkaSource::new(&config(address), &[&address.name]).unwrap();
        source.dead_letter(producer, address.dead_letters())
    };
    give_all_up(&setup, source()).await;
    let first_of_each = partitions(&address.name, Offset::Offset(1));
    setup.queue.admin().delete_records(&first_of_each, &<_>::default()).await.unwrap();

    let letters = replay_all::<Kafka>(&source(), Replay::all(), |_| Ok(())).await;
    assert_eq!(letters.len(), 4);
    assert!(letters.iter().all(|it| Kafka::id(it) >= 4 && it.key() == Some(key.as_bytes())));
    assert_eq!(Kafka::count(&source(), Replay::all()).await.total(), 4);
}
