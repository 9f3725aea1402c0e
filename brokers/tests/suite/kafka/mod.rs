//! Kafka, on librdkafka's mock cluster.

mod cluster;

use cluster::{Kafka, PARTITIONS, config};
use pushpace::pull::Retry;
use pushpace_brokers::kafka::KafkaSource;
use tokio::time::sleep;

use crate::sharing::{FAST, SLOW};
use crate::support::*;

common_cases!(Kafka);
cases!(Kafka: example::the_example_handles_orders_until_ctrl_c);

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn no_commit_passes_an_unfinished_message() {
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

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_stuck_message_pauses_only_its_partition_at_the_bound() {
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

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn an_eager_rebalance_in_mid_run_loses_nothing() {
    rebalance_in_mid_run("range").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_cooperative_rebalance_in_mid_run_loses_nothing() {
    rebalance_in_mid_run("cooperative-sticky").await;
}

/// The first member never finishes the first message of any partition. So those of the partitions
/// that it gives up must be handled by the second, although much has finished after them.
async fn rebalance_in_mid_run(strategy: &str) {
    let setup = Setup::<Kafka>::new(400, LONG_LEASE).await;
    let member = || {
        let mut config = config(&setup.address);
        config.set("partition.assignment.strategy", strategy);
        workers(16).pull(KafkaSource::new(&config, &[&setup.address.name]).unwrap()).unwrap()
    };
    let (gate, handled, by_second) = (Gate::default(), Log::default(), Log::default());
    let first = member();
    let monitor = first.monitor();
    let script = async {
        handled.reaches(100).await;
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

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_shutdown_in_the_middle_of_a_long_rebalance_is_no_error() {
    let setup = Setup::<Kafka>::new(0, LONG_LEASE).await;
    let member = || {
        // The mock cluster's rebalances last nearly as long as a session.
        let mut config = config(&setup.address);
        config.set("session.timeout.ms", "30000").set("max.poll.interval.ms", "30000");
        workers(1).pull(KafkaSource::new(&config, &[&setup.address.name]).unwrap()).unwrap()
    };
    let first = member();
    let monitor = first.monitor();
    let script = async {
        until("the first has joined", async || stats(&monitor).backlog().is_some()).await;
        member().run_until(sleep(ms(1500)), |_| async {}).await.unwrap();
    };
    first.run_until(script, |_| async {}).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_stall_longer_than_the_poll_interval_keeps_the_group() {
    // Far more messages than the source reads ahead.
    let setup = Setup::<Kafka>::new(2000, LONG_LEASE).await;
    let (gate, started, handled) = (Gate::default(), Log::default(), Log::default());
    let script = async {
        started.reaches(2).await;
        sleep(cluster::POLL_INTERVAL * 2).await;
        gate.open();
        setup.finished(&handled, 2000).await;
    };
    let (closed, log) = (gate.clone(), started.clone());
    let handler = handled.handler_with::<Kafka, _>(move |id| {
        log.push(id);
        closed.pass_if(true)
    });
    let report = setup.consumer(workers(2)).await.run_until(script, handler).await.unwrap();
    handled.assert_each_once(2000);
    let stats = final_stats(&report);
    assert_eq!((stats.revoked(), stats.source_errors()), (0, 0), "{stats}");
}

/// A group shares partitions and not messages, so Kafka cannot share a backlog by speed. Each
/// member must still go through its own half at its own pace.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_slow_replica_does_not_hold_up_a_fast_one() {
    let setup = Setup::<Kafka>::new(0, LONG_LEASE).await;
    let (fast, slow) = tokio::join!(setup.consumer(workers(4)), setup.consumer(workers(4)));
    let monitors = [fast.monitor(), slow.monitor()];
    let handled = Log::default();
    let watch = async {
        // The mock cluster may need several rebalances to seat both, and each would repeat work.
        let are_members = async || monitors.iter().all(|one| stats(one).backlog().is_some());
        until("both have joined", are_members).await;
        setup.queue.publish(0..200).await;
        until("the fast one is done", async || stats(&monitors[0]).acked() >= 100).await;
        let by_slow = stats(&monitors[1]).acked();
        assert!(by_slow <= 60, "{by_slow}");
        setup.finished(&handled, 200).await;
    };
    let (fast, slow) = tokio::join!(
        fast.run_until(watch, handled.handler::<Kafka>(FAST)),
        slow.run_until(setup.finished(&handled, 200), handled.handler::<Kafka>(SLOW)),
    );
    assert_eq!([fast, slow].map(|report| report.unwrap().counts().handled()), [100, 100]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn a_dead_letter_that_cannot_be_produced_stops_the_consumer_and_is_kept() {
    let setup = Setup::<Kafka>::new(1, LONG_LEASE).await;
    setup.host.forbid(&setup.address.dead_letters());
    let consumer = setup.consumer(workers(1)).await.retry(Retry::never());
    let error = consumer.run(|_| async { Err::<(), _>("poison") }).await.unwrap_err();
    assert!(error.to_string().contains(&setup.address.dead_letters()), "{error}");
    assert_eq!(setup.queue.remaining().await, 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn bad_settings_and_a_forbidden_topic_are_named() {
    let setup = Setup::<Kafka>::new(0, LONG_LEASE).await;
    let mut config = config(&setup.address);
    let refusal =
        |config: &_, topics: &[&str]| KafkaSource::new(config, topics).unwrap_err().to_string();
    assert!(refusal(&config, &[]).contains("one or more names"));
    assert!(refusal(config.clone().set("no.such", "1"), &["t"]).contains("no.such"));
    assert!(refusal(config.remove("group.id"), &["t"]).contains("group.id"));

    setup.host.forbid(&setup.address.name);
    let error = setup.consumer(workers(1)).await.run(|_| async {}).await.unwrap_err();
    assert!(error.to_string().contains(&setup.address.name), "{error}");
}
