//! Commits and rebalances. Each case runs under each way to rebalance.

use pushpace_brokers::kafka::KafkaSource;
use tokio::time::sleep;

use super::topic::{Kafka, PARTITIONS, SESSION, config};
use crate::support::*;

pub async fn no_commit_passes_an_unfinished_message() {
    let setup = Setup::<Kafka>::new(200, LONG_LEASE).await;
    let (gate, handled) = (Gate::default(), Log::default());
    let script = async {
        handled.reaches(199).await;
        // Message 41 is at offset 10 of partition 1, whose other messages have all finished.
        let is_held = async || {
            let committed = setup.queue.committed().await;
            assert!(committed[1] <= 10, "{committed:?}");
            committed == [50, 10, 50, 50]
        };
        until("the other partitions are committed", is_held).await;
        gate.open();
        setup.emptied().await;
    };
    let closed = gate.clone();
    let handler = handled.handler_with::<Kafka, _>(move |id| closed.pass_if(id == 41));
    setup.consumer(workers(4)).await.run_until(script, handler).await.unwrap();
    handled.assert_each_once(200);
}

pub async fn a_stuck_message_pauses_only_its_partition_at_the_bound() {
    let setup = Setup::<Kafka>::new(1200, LONG_LEASE).await;
    let (gate, handled) = (Gate::default(), Log::default());
    let source = Kafka::source(&setup.address).await.max_span(100.try_into().unwrap());
    let script = async {
        let is_held = async || setup.queue.committed().await == [0, 300, 300, 300];
        until("the other partitions are committed", is_held).await;
        assert_eq!(handled.len(), 900 + 99);
        gate.open();
        setup.finished(&handled, 1200).await;
    };
    let closed = gate.clone();
    let handler = handled.handler_with::<Kafka, _>(move |id| closed.pass_if(id == 0));
    workers(4).pull(source).unwrap().run_until(script, handler).await.unwrap();
    handled.assert_each_once(1200);
}

/// The first member never finishes the first message of any partition. So those of the partitions
/// that it gives up must be handled by the second, although much has finished after them.
pub async fn a_rebalance_in_mid_run_loses_nothing() {
    let setup = Setup::<Kafka>::new(400, LONG_LEASE).await;
    let member = || {
        let config = config(&setup.address);
        workers(16).pull(KafkaSource::new(&config, &[&setup.address.name]).unwrap()).unwrap()
    };
    let (gate, handled, by_second) = (Gate::default(), Log::default(), Log::default());
    let first = member();
    let monitor = first.monitor();
    let script = async {
        // By then it has begun every partition.
        handled.reaches(300).await;
        let log = by_second.clone();
        let handler = handled.handler_with::<Kafka, _>(move |id| {
            log.push(id);
            sleep(ms(1))
        });
        let stop = async {
            let heads = async || by_second.ids().iter().filter(|&&id| id < PARTITIONS).count() >= 2;
            until("the second member has its partitions' first messages", heads).await;
            gate.open();
            setup.finished(&handled, 400).await;
        };
        member().run_until(stop, handler).await.unwrap();
    };
    let closed = gate.clone();
    let handler = handled.handler_with::<Kafka, _>(move |id| {
        futures_util::future::join(sleep(ms(50)), closed.pass_if(id < PARTITIONS))
    });
    first.run_until(script, handler).await.unwrap();
    assert!(stats(&monitor).revoked() >= 2, "{}", stats(&monitor));
}

pub async fn a_stall_longer_than_the_poll_interval_keeps_the_group() {
    // Far more messages than the source reads ahead.
    let setup = Setup::<Kafka>::new(2000, LONG_LEASE).await;
    let (gate, started, handled) = (Gate::default(), Log::default(), Log::default());
    let script = async {
        started.reaches(2).await;
        sleep(SESSION * 3 / 2).await;
        gate.open();
        setup.finished(&handled, 2000).await;
    };
    let (closed, log) = (gate.clone(), started.clone());
    let handler = handled.handler_with::<Kafka, _>(move |id| {
        log.push(id);
        closed.pass_if(true)
    });
    let mut config = config(&setup.address);
    config.set("max.poll.interval.ms", SESSION.as_millis().to_string());
    let source = KafkaSource::new(&config, &[&setup.address.name]).unwrap();
    let report = workers(2).pull(source).unwrap().run_until(script, handler).await.unwrap();
    handled.assert_each_once(2000);
    let stats = final_stats(&report);
    assert_eq!(stats.revoked(), 0, "{stats}");
}

/// A group shares partitions and not messages, so Kafka cannot share a backlog by speed. Each
/// member must still go through its own half at its own pace.
pub async fn a_slow_replica_does_not_hold_up_a_fast_one() {
    let setup = Setup::<Kafka>::new(0, LONG_LEASE).await;
    let (fast, slow) = tokio::join!(setup.consumer(workers(4)), setup.consumer(workers(4)));
    let monitors = [fast.monitor(), slow.monitor()];
    let (gate, done, handled) = (Gate::default(), Gate::default(), Log::default());
    gate.open();
    let closed = gate.clone();
    let watch = async {
        // One message to each partition at a time, until both have handled some.
        let (acked, mut sent) = (|index: usize| stats(&monitors[index]).acked(), 0);
        until("both have partitions", async || {
            let before = [acked(0), acked(1)];
            setup.queue.publish(sent..sent + PARTITIONS).await;
            sent += PARTITIONS;
            until("they are handled", async || acked(0) + acked(1) >= sent.into()).await;
            [acked(0), acked(1)] == before.map(|count| count + 2)
        })
        .await;
        let before = [acked(0), acked(1)];
        gate.close();
        setup.queue.publish(sent..sent + 200).await;
        until("the fast one is done", async || acked(0) == before[0] + 100).await;
        assert_eq!(acked(1), before[1]);
        gate.open();
        setup.finished(&handled, sent + 200).await;
        done.open();
    };
    let held = handled.handler_with::<Kafka, _>(move |_| closed.pass_if(true));
    let (fast, slow) = tokio::join!(
        fast.run_until(watch, handled.handler::<Kafka>(ms(1))),
        slow.run_until(done.pass_if(true), held),
    );
    fast.and(slow).unwrap();
}

/// Left to itself, the client would start the second member at a later end.
pub async fn a_new_group_that_asks_for_the_end_commits_it_at_once() {
    let (setup, handled) = (Setup::<Kafka>::new(40, LONG_LEASE).await, Log::default());
    let member = || {
        let mut config = config(&setup.address);
        config.set("auto.offset.reset", "latest");
        workers(4).pull(KafkaSource::new(&config, &[&setup.address.name]).unwrap()).unwrap()
    };
    let stop = until("the start is committed", async || setup.queue.committed().await == [10; 4]);
    member().run_until(stop, handled.handler::<Kafka>(ms(1))).await.unwrap();
    setup.queue.publish(40..90).await;
    member().run_until(setup.emptied(), handled.handler::<Kafka>(ms(1))).await.unwrap();

    let mut ids = handled.ids();
    ids.sort_unstable();
    assert_eq!(ids, Vec::from_iter(40..90));
}
