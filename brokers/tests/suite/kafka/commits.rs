//! How much finished work a crash or a lost assignment repeats, and what is told of the commits.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pushpace::pull::{Fetch, Notice, Settlement, Source, Verdict};
use pushpace_brokers::kafka::KafkaSource;
use pushpace_brokers::kafka::rdkafka::mocking::MockCluster;
use pushpace_brokers::kafka::rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::time::{sleep, timeout};

use super::host::Broker;
use super::topic::{Kafka, SESSION, config};
use crate::host::Host;
use crate::support::*;

case!(a_killed_process_with_a_stuck_message_repeats_little, kill_with_a_stuck_message());
case!(a_stall_that_loses_the_assignment_repeats_little, lose_the_assignment());

fn repeats(handled: &Log) -> usize {
    handled.len() - BTreeSet::from_iter(handled.ids()).len()
}

/// The first message never finishes, and the others of its key wait behind it.
async fn kill_with_a_stuck_message() {
    if let Some(address) = Address::inherited() {
        let handler = |message| async move {
            let id = Kafka::id(&message);
            sleep(if id == 0 { LONG_LEASE } else { ms(10) }).await;
            println!("handled {id}");
        };
        let keyed = workers(16).key(|message| Kafka::id(message) % 100);
        let consumer = keyed.pull(Kafka::source(&address).await).unwrap().grace(ms(1));
        consumer.run_until(tokio::io::stdin().read_u8(), handler).await.unwrap();
        return;
    }
    let (setup, handled) = (Setup::<Kafka>::new(4000, LONG_LEASE).await, Log::default());
    let mut victim = child(&setup.address).spawn().unwrap();
    let mut lines = BufReader::new(victim.stdout.take().unwrap()).lines();
    while let Some(line) = lines.next_line().await.unwrap() {
        if let Some((_, id)) = line.split_once("handled ") {
            handled.push(id.parse().unwrap());
            if handled.len() == 3500 {
                victim.start_kill().unwrap();
            }
        }
    }
    assert_eq!(setup.queue.committed().await[0], 0);

    let consumer = setup.consumer(workers(16)).await;
    let handler = handled.handler::<Kafka>(ms(1));
    consumer.run_until(setup.finished(&handled, 4000), handler).await.unwrap();
    println!("{} are repeated", repeats(&handled));
    assert!(repeats(&handled) < 200, "{} are repeated", repeats(&handled));
}

/// The client has fetched every message before the broker goes away for longer than a session.
async fn lose_the_assignment() {
    let setup = Setup::<Kafka>::on(Broker::fragile("kafka").await, 4000, LONG_LEASE).await;
    let source = Kafka::source(&setup.address.via(&setup.host.fragile_url())).await;
    let handled = Log::default();
    let script = async {
        handled.reaches(500).await;
        let before = handled.len();
        setup.host.proxy().cut(SESSION * 3 / 2).await;
        let unconfirmed = handled.len() - before;
        assert!(unconfirmed < 600, "{unconfirmed} were handled with no way to commit them");
        setup.finished(&handled, 4000).await;
    };
    let consumer = workers(8).pull(source).unwrap();
    consumer.run_until(script, handled.handler::<Kafka>(ms(10))).await.unwrap();
    assert!(repeats(&handled) < 50, "{} are repeated", repeats(&handled));
}

/// Takes this many messages, and acknowledges all but those that `is_stuck`.
async fn take(source: &KafkaSource, count: usize, is_stuck: fn(u32) -> bool) {
    let mut taken = 0;
    while taken < count {
        let fetch = timeout(PATIENCE, Fetch::once(source, count - taken));
        for delivery in fetch.await.expect("too few messages come").unwrap_or_default() {
            taken += 1;
            if !is_stuck(Kafka::id(delivery.message())) {
                let ack = Settlement::new(delivery.receipt().clone(), Verdict::Ack);
                source.settle(&[ack]).await.unwrap();
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_partition_at_its_bound_is_reported_and_each_has_a_commit_lag() {
    let setup = Setup::<Kafka>::new(400, LONG_LEASE).await;
    let source = Kafka::source(&setup.address).await.max_span(20.try_into().unwrap());
    // Message 41 is at offset 10 of partition 1.
    take(&source, 330, |id| id == 41).await;
    let (mut lags, mut warnings) = (BTreeMap::new(), String::new());
    let mut look = || {
        for notice in source.notices() {
            match notice {
                Notice::CommitLag { partition, messages, .. } => {
                    lags.insert(partition, messages);
                }
                Notice::Warning { text, .. } => warnings += &text,
                other => panic!("{other:?}"),
            }
        }
        (Vec::from_iter(lags.values().copied()), warnings.clone())
    };
    let stuck = format!("{}/1@10", setup.address.name);
    until("the partition is reported", async || look().1.contains(&stuck)).await;
    until("the lags are told", async || look().0 == [0, 90, 0, 0].map(Some)).await;
    source.close().await.unwrap();
    assert_eq!(look().0, [None; 4]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_group_that_is_rewound_repeats_what_had_finished() {
    let (setup, handled) = (Setup::<Kafka>::new(200, LONG_LEASE).await, Log::default());
    let source = Kafka::source(&setup.address).await;
    take(&source, 200, |id| id < 4).await;
    source.close().await.unwrap();
    setup.queue.commit(0).await;
    let consumer = setup.consumer(workers(4)).await;
    consumer.run_until(setup.emptied(), handled.handler::<Kafka>(ms(1))).await.unwrap();
    handled.assert_each_once(200);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_commit_interval_that_the_program_sets_is_kept() {
    let setup = Setup::<Kafka>::new(400, LONG_LEASE).await;
    let mut config = config(&setup.address);
    config.set("auto.commit.interval.ms", "600000");
    let source = KafkaSource::new(&config, &[&setup.address.name]).unwrap();
    take(&source, 400, |_| false).await;
    sleep(Duration::from_secs(2)).await;
    assert_eq!(setup.queue.committed().await, [0; 4]);
    source.close().await.unwrap();
    assert_eq!(setup.queue.committed().await, [100; 4]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_commit_whose_metadata_is_refused_is_made_again() {
    let mock = MockCluster::new(1).unwrap();
    let address = Address::new(mock.bootstrap_servers(), LONG_LEASE);
    mock.create_topic(&address.name, 4, 1).unwrap();
    let kafka = Kafka::attach(&address).await;
    kafka.publish(0..40).await;
    let too_large = RDKafkaRespErr::RD_KAFKA_RESP_ERR_OFFSET_METADATA_TOO_LARGE;
    mock.request_errors(RDKafkaApiKey::OffsetCommit, &[too_large; 3]);
    let source = Kafka::source(&address).await;
    take(&source, 40, |id| id == 20).await;
    until("it is committed", async || kafka.committed().await == [5, 10, 10, 10]).await;
}
