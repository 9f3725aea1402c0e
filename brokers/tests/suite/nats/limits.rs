//! The limits that the server sets on a stream, a consumer and a connection.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use pushpace::pull::{Fetch, Notice, Source};
use pushpace_brokers::nats::NatsSource;
use pushpace_brokers::nats::async_nats::jetstream::consumer::pull;
use pushpace_brokers::nats::async_nats::jetstream::stream;
use tokio::time::sleep;

use super::Nats;
use crate::handling::Plain;
use crate::host::Host;
use crate::support::*;

/// Asks for this many messages until it has them, and returns their attempts.
async fn take(source: &NatsSource, count: usize) -> Vec<u32> {
    let mut attempts = Vec::new();
    until("the messages come", async || {
        let deliveries = Fetch::once(source, count - attempts.len()).await.unwrap();
        attempts.extend(deliveries.iter().map(|delivery| delivery.attempt()));
        attempts.len() >= count
    })
    .await;
    attempts
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_limit_on_pending_acks_that_stalls_the_consumer_is_named_once() {
    let nats = Setup::<Nats>::new(20, LONG_LEASE).await.queue;
    let config = pull::Config { ack_wait: LONG_LEASE, max_ack_pending: 2, ..<_>::default() };
    let (other, source) = (nats.source_with(config.clone()).await, nats.source_with(config).await);
    take(&other, 2).await;
    let look = async || {
        let backlog = async {
            sleep(ms(50)).await;
            source.backlog().await
        };
        assert_eq!(tokio::join!(Fetch::once(&source, 1), backlog).0.unwrap().len(), 0);
        format!("{:?}", source.notices()).contains("raise its max_ack_pending")
    };
    until("it is named", look).await;
    for _ in 0..3 {
        assert!(!look().await);
    }
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn replicas_with_more_pulls_than_may_wait_take_turns_without_errors() {
    let nats = Setup::<Nats>::new(0, LONG_LEASE).await.queue;
    let (config, handled) = (pull::Config { max_waiting: 2, ..<_>::default() }, Log::default());
    let replica = async || {
        let consumer = workers(4).pull(nats.source_with(config.clone()).await).unwrap();
        consumer.run_until(handled.has_all(30), handled.handler::<Nats>(ms(20))).await.unwrap()
    };
    let trickle = async {
        for id in 0..30 {
            sleep(ms(100)).await;
            nats.publish(id..id + 1).await;
        }
    };
    for report in tokio::join!(join_all([replica(), replica(), replica()]), trickle).0 {
        assert_eq!(final_stats(&report).source_errors(), 0);
    }
    handled.assert_each_once(30);
}

/// The server cuts a client off that has 64 MiB waiting for it.
#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_pull_of_many_large_messages_does_not_break_the_connection() {
    let setup = Setup::<Nats>::new(0, LONG_LEASE).await;
    for _ in 0..200 {
        let sent =
            setup.queue.jetstream.publish(setup.address.name.clone(), vec![0; 1_000_000].into());
        sent.await.unwrap().await.unwrap();
    }
    let source = NatsSource::new(&setup.queue.jetstream, setup.queue.consumer().await).unwrap();
    // The client shares this thread, so it reads nothing for a while after the request has left.
    let stall = async {
        sleep(ms(5)).await;
        std::thread::sleep(ms(2000));
    };
    assert_eq!(tokio::join!(take(&source, 200), stall).0, [1; 200]);
    assert_eq!(setup.queue.jetstream.client().statistics().connects.load(Ordering::Relaxed), 1);
    setup.queue.delete().await;
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_message_that_is_larger_than_a_pull_may_be_still_comes() {
    let nats = Setup::<Nats>::new(3, LONG_LEASE).await.queue;
    let sent = nats.jetstream.publish(nats.address.name.clone(), vec![0; 5000].into());
    sent.await.unwrap().await.unwrap();
    nats.publish(3..50).await;
    let source = nats.source_with(pull::Config { max_bytes: 1000, ..<_>::default() }).await;
    assert_eq!(take(&source, 51).await, [1; 51]);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn overlapping_pulls_keep_each_keys_order() {
    let (setup, handled) = (Setup::<Nats>::new(3000, LONG_LEASE).await, Log::default());
    let source = Nats::source(&setup.address.via(&setup.host.fragile_url())).await;
    assert_eq!(source.terms(), source.terms().ordered_fetches(true));
    let consumer = workers(16).key(|message| Nats::id(message) % 20).pull(source).unwrap();
    let stop = setup.finished(&handled, 3000);
    consumer.run_until(stop, handled.handler::<Nats>(ms(1))).await.unwrap();
    handled.assert_each_once(3000);
    let ids = handled.ids();
    for key in BTreeSet::from_iter(ids.iter().map(|id| id % 20)) {
        assert!(ids.iter().filter(|&id| id % 20 == key).is_sorted(), "the key {key}");
    }
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn messages_that_the_stream_drops_before_their_delivery_are_counted() {
    let nats = Setup::<Nats>::new(0, LONG_LEASE).await.queue;
    let (name, other) = (&nats.address.name, format!("{}-other", nats.address.name));
    let lost = async |source: &NatsSource| -> u64 {
        source.close().await.unwrap();
        let count = |notice| if let Notice::Lost { count, .. } = notice { count } else { 0 };
        source.notices().into_iter().map(count).sum()
    };
    for (filter_subject, trims) in [("", true), (name, true), ("", false), (name, false)] {
        nats.remake(stream::Config {
            subjects: vec![name.clone(), other.clone()],
            ..<_>::default()
        })
        .await;
        nats.publish(0..10).await;
        nats.jetstream.publish(other.clone(), "".into()).await.unwrap().await.unwrap();
        nats.publish(10..100).await;
        let config = pull::Config { filter_subject: filter_subject.to_owned(), ..<_>::default() };
        let source = nats.source_with(config).await;
        take(&source, 20).await;
        if trims {
            let stream = nats.jetstream.get_stream(name).await.unwrap();
            let config = stream::Config { max_messages: 30, ..stream.cached_info().config.clone() };
            nats.jetstream.update_stream(config).await.unwrap();
        }
        take(&source, 30).await;
        let all = if filter_subject.is_empty() { 101 } else { 100 };
        // Release 2.9 does not lower a consumer's backlog when it deletes, so a filter hides the loss.
        let is_old = nats.jetstream.client().server_info().version.starts_with("2.9.");
        let shows = trims && (filter_subject.is_empty() || !is_old);
        assert_eq!(lost(&source).await, if shows { all - 50 } else { 0 }, "{filter_subject:?}");
    }
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn the_terms_state_the_servers_limits() {
    let nats = Setup::<Nats>::new(0, LONG_LEASE).await.queue;
    nats.remake(stream::Config { max_age: LONG_LEASE, ..<_>::default() }).await;
    let config =
        pull::Config { max_deliver: 5, max_ack_pending: 70, max_waiting: 3, ..<_>::default() };
    let terms = nats.source_with(config).await.keep_dead_letters().await.unwrap().terms();
    let limited = terms.delivery_limit(5).max_unsettled(70).max_fetches(3).retention(LONG_LEASE);
    assert_eq!(terms, limited);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_message_is_not_abandoned_at_the_servers_limit_on_deliveries() {
    let Setup { queue: nats, address, .. } = Setup::<Nats>::new(1, LONG_LEASE).await;
    let source = nats.source_with(pull::Config { max_deliver: 2, ..<_>::default() }).await;
    let consumer = workers(1).pull(source.dead_letter(address.dead_letters())).unwrap();
    let stop = until("it is kept", async || nats.dead_ids().await == [0]);
    let run =
        consumer.retry(QUICKLY.attempts(5)).run_until(stop, |_| async { Err::<(), _>("bad") });
    run.await.unwrap();
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_failing_message_is_kept_before_the_stream_deletes_it() {
    let nats = Setup::<Nats>::new(0, LONG_LEASE).await.queue;
    nats.remake(stream::Config { max_age: ms(20_000), ..<_>::default() }).await;
    let source = nats.source_with(<_>::default()).await.keep_dead_letters().await.unwrap();
    nats.publish(0..1).await;
    let stop = until("it is kept", async || nats.kept_ids().await == [0]);
    let consumer = workers(1).pull(source).unwrap();
    consumer.run_until(stop, |_| async { Err::<(), _>("bad") }).await.unwrap();
}
