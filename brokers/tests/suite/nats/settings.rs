//! A consumer's settings, and the client's.

use std::future::ready;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pushpace::pull::{Fetch, Settlement, Source, Verdict};
use pushpace_brokers::nats::NatsSource;
use pushpace_brokers::nats::async_nats::jetstream::consumer::{AckPolicy, pull};
use pushpace_brokers::nats::async_nats::{ConnectOptions, jetstream};
use tokio::time::sleep;

use super::{CONSUMER, Nats};
use crate::host::OUTAGE;
use crate::proxy::{Proxy, Route, replace};
use crate::support::*;

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_consumer_that_acknowledges_cumulatively_is_refused() {
    let nats = Setup::<Nats>::new(0, LONG_LEASE).await.queue;
    let config = pull::Config { ack_policy: AckPolicy::All, ..<_>::default() };
    let error = NatsSource::new(&nats.jetstream, nats.add_consumer(config).await).unwrap_err();
    assert!(error.to_string().ends_with("has the ack policy All, but must have Explicit"));
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn the_servers_limits_on_requests_are_kept() {
    let nats = Setup::<Nats>::new(200, LONG_LEASE).await.queue;
    let (durable_name, max_expires) = (Some("limited".to_owned()), ms(100));
    let config = pull::Config { durable_name, max_batch: 3, max_expires, ..<_>::default() };
    let source = NatsSource::new(&nats.jetstream, nats.add_consumer(config).await).unwrap();
    let handled = Log::default();
    let consumer = workers(8).pull(source).unwrap();
    let report = consumer.run_until(handled.has_all(200), handled.handler::<Nats>(ms(1))).await;
    assert_eq!(final_stats(&report.unwrap()).source_errors(), 0);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn an_ephemeral_consumer_outlives_a_full_window() {
    const THRESHOLD: Duration = Duration::from_secs(5);
    let nats = Setup::<Nats>::new(20, LONG_LEASE).await.queue;
    let config =
        pull::Config { ack_wait: LONG_LEASE, inactive_threshold: THRESHOLD, ..<_>::default() };
    let source = NatsSource::new(&nats.jetstream, nats.add_consumer(config).await).unwrap();
    let handled = Log::default();
    let handler = handled.handler_with::<Nats, _>(|id| sleep(THRESHOLD * 3 * u32::from(id == 0)));
    workers(1).pull(source).unwrap().run_until(handled.has_all(20), handler).await.unwrap();
    handled.assert_each_once(20);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn the_servers_back_off_is_not_added_to_a_retrys_delay() {
    let nats = Setup::<Nats>::new(1, LONG_LEASE).await.queue;
    let backoff = vec![LONG_LEASE, LONG_LEASE * 2, LONG_LEASE * 3];
    let durable_name = Some("backing-off".to_owned());
    let config = pull::Config { durable_name, backoff, max_deliver: 10, ..<_>::default() };
    let source = NatsSource::new(&nats.jetstream, nats.add_consumer(config).await).unwrap();
    let tried = Log::default();
    let log = tried.clone();
    let handler = move |_| ready(if log.push(0) < 4 { Err("not yet") } else { Ok(()) });
    let consumer = workers(1).pull(source).unwrap().retry(QUICKLY);
    consumer.run_until(tried.reaches(4), handler).await.unwrap();
}

/// As when a cluster drops an ack between two leaders, and confirms the next.
#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn an_ack_that_no_one_takes_fails_its_batch() {
    let setup = Setup::<Nats>::new(1, LONG_LEASE).await;
    let gone = Setup::<Nats>::new(1, LONG_LEASE).await;
    let mut batch = Vec::new();
    for one in [&gone, &setup] {
        let source = Nats::source(&one.address).await;
        let fetch = async || Fetch::once(&source, 1).await.unwrap().pop().ok_or("none yet");
        batch.push(Settlement::new(
            once_ok("it comes", fetch).await.receipt().clone(),
            Verdict::Ack,
        ));
    }
    gone.queue.delete().await;
    assert!(Nats::source(&setup.address).await.settle(&batch).await.is_err());
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_password_that_stops_working_ends_the_consumer_with_the_reason() {
    static IS_REVOKED: AtomicBool = AtomicBool::new(false);
    let Setup { address, .. } = Setup::<Nats>::new(1, LONG_LEASE).await;
    let edit = |bytes: &mut [u8]| {
        if IS_REVOKED.load(Ordering::Relaxed) {
            replace(bytes, b"secret", b"former");
        }
    };
    let proxy = Proxy::listen("127.0.0.1:0", &address.url, Route { delay: ms(0), edit }).await;
    let options = ConnectOptions::with_user_and_password("app".into(), "secret".into());
    let source = NatsSource::connect(options, proxy.url(), &address.name, CONSUMER).await.unwrap();
    IS_REVOKED.store(true, Ordering::Relaxed);
    let run = workers(1).pull(source).unwrap().run_until(sleep(PATIENCE), |_| async {});
    let error = tokio::join!(run, proxy.cut(OUTAGE)).0.unwrap_err();
    assert!(error.to_string().contains("refused the login: authorization violation"), "{error}");
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_client_that_has_given_up_ends_the_consumer() {
    let Setup { address, .. } = Setup::<Nats>::new(0, LONG_LEASE).await;
    let proxy = Proxy::start(&address.url, ms(0)).await;
    let client = ConnectOptions::new().max_reconnects(1).connect(proxy.url()).await.unwrap();
    let nats = Nats { jetstream: jetstream::new(client), address };
    let source = NatsSource::new(&nats.jetstream, nats.consumer().await).unwrap();
    drop(proxy);
    let run = workers(1).pull(source).unwrap().run_until(sleep(PATIENCE), |_| async {});
    let error = run.await.unwrap_err().to_string();
    assert!(error.contains("has given up") || error.contains("was closed"), "{error}");
}
