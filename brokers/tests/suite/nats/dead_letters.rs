//! The copies of dead letters.

use pushpace::ErrorKind;
use pushpace::pull::Retry;
use pushpace_brokers::nats::NatsSource;
use pushpace_brokers::nats::async_nats::HeaderMap;
use pushpace_brokers::nats::async_nats::jetstream::consumer::pull;
use pushpace_brokers::nats::async_nats::jetstream::stream::{self, DiscardPolicy, RetentionPolicy};

use super::Nats;
use crate::support::*;

/// Fails every message until one has been given up.
pub async fn give_one_up(source: NatsSource) -> Result<pushpace::Report, pushpace::Error> {
    let consumer = workers(1).pull(source).unwrap().retry(Retry::never());
    let monitor = consumer.monitor();
    let stop = until("it is given up", async || stats(&monitor).dead_lettered() >= 1);
    consumer.run_until(stop, |_| async { Err::<(), _>("poison") }).await
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_dead_letter_that_no_stream_takes_stops_the_consumer_and_is_kept() {
    let setup = Setup::<Nats>::new(1, LONG_LEASE).await;
    let source = Nats::source(&setup.address).await.dead_letter("nowhere");
    let consumer = workers(1).pull(source).unwrap().retry(Retry::never());
    let error = consumer.run(|_| async { Err::<(), _>("poison") }).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Source);
    assert!(error.to_string().contains("\"nowhere\""), "{error}");
    assert_eq!(setup.queue.remaining().await, 1);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_full_stream_for_dead_letters_holds_back_only_the_releases() {
    let setup = Setup::<Nats>::new(3, LONG_LEASE).await;
    let (name, jetstream) = (setup.address.dead_letters(), &setup.queue.jetstream);
    let refuse = async {
        jetstream.publish(name.clone(), "first".into()).await.unwrap().await.unwrap();
        let discard = DiscardPolicy::New;
        let full = stream::Config { name, max_messages: 1, discard, ..<_>::default() };
        jetstream.update_stream(full).await.unwrap()
    };
    crate::faults::a_batch_that_will_come_again_releases_nothing(&setup, refuse).await;
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_stream_that_is_made_anew_loses_no_dead_letter_as_a_duplicate() {
    let setup = Setup::<Nats>::new(1, LONG_LEASE).await;
    give_one_up(Nats::source(&setup.address).await).await.unwrap();
    setup.queue.delete().await;
    setup.queue.declare().await;
    setup.queue.publish(1..2).await;
    give_one_up(Nats::source(&setup.address).await).await.unwrap();
    assert_eq!(setup.queue.dead_ids().await, [0, 1]);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_consumer_of_headers_only_copies_the_payload_too() {
    let nats = Setup::<Nats>::new(1, LONG_LEASE).await.queue;
    let durable_name = Some("headers".to_owned());
    let config = pull::Config { durable_name, headers_only: true, ..<_>::default() };
    let source = NatsSource::new(&nats.jetstream, nats.add_consumer(config).await).unwrap();
    give_one_up(source.dead_letter(nats.address.dead_letters())).await.unwrap();
    assert_eq!(nats.dead_letters().await[0].body, b"0");
}

/// A stream with one message that leaves no room for more headers, under the server's limit or
/// else under that of the stream for dead letters.
pub(super) async fn with_a_large_message(
    retention: RetentionPolicy,
    is_servers_limit: bool,
) -> Nats {
    let nats = Setup::<Nats>::new(0, LONG_LEASE).await.queue;
    let (name, jetstream) = (nats.address.name.clone(), &nats.jetstream);
    nats.delete().await;
    let config = stream::Config { name: name.clone(), retention, ..<_>::default() };
    jetstream.create_stream(config).await.unwrap();
    let durable_name = Some(super::CONSUMER.to_owned());
    nats.add_consumer(pull::Config { durable_name, ..<_>::default() }).await;
    let size = if is_servers_limit { jetstream.client().max_payload() } else { 1000 };
    jetstream.publish(name, vec![b'x'; size].into()).await.unwrap().await.unwrap();
    let name = nats.address.dead_letters();
    let narrow = stream::Config { name, max_message_size: 1000, ..<_>::default() };
    jetstream.update_stream(narrow).await.unwrap();
    nats
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_dead_letter_that_is_too_large_leaves_a_pointer_to_its_original() {
    for is_servers_limit in [false, true] {
        let nats = with_a_large_message(RetentionPolicy::Limits, is_servers_limit).await;
        give_one_up(Nats::source(&nats.address).await).await.unwrap();
        let dead = nats.dead_letters().await.remove(0);
        assert_eq!((dead.body.len(), &*dead.headers["pushpace-omitted"]), (0, "too large"));
        assert_eq!(dead.headers["pushpace-origin"], format!("{}/1", nats.address.name));
    }
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_work_queue_keeps_a_dead_letter_that_is_too_large_and_the_consumer_stops() {
    let nats = with_a_large_message(RetentionPolicy::WorkQueue, false).await;
    let error = give_one_up(Nats::source(&nats.address).await).await.unwrap_err();
    assert!(error.to_string().contains("exceeds maximum"), "{error}");
    assert_eq!(nats.remaining().await, 1);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_subject_that_would_feed_dead_letters_back_is_refused() {
    let nats = Setup::<Nats>::new(0, LONG_LEASE).await.queue;
    let subject = |last: &str| format!("{}.{last}", nats.address.name);
    for (filter_subject, is_fed_back) in
        [(String::new(), true), (subject("*"), true), (subject("new"), false)]
    {
        nats.remake(stream::Config { subjects: vec![subject("*")], ..<_>::default() }).await;
        nats.jetstream.publish(subject("new"), "0".into()).await.unwrap().await.unwrap();
        let source = nats.source_with(pull::Config { filter_subject, ..<_>::default() }).await;
        match give_one_up(source.dead_letter(subject("dead"))).await {
            Ok(_) => assert!(!is_fed_back),
            Err(error) => assert!(is_fed_back && error.to_string().contains(".dead"), "{error}"),
        }
        let stream = nats.jetstream.get_stream(&nats.address.name).await.unwrap();
        assert_eq!(stream.cached_info().state.messages, if is_fed_back { 1 } else { 2 });
    }
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_program_may_ask_for_dead_letters_to_be_discarded() {
    let setup = Setup::<Nats>::new(1, LONG_LEASE).await;
    give_one_up(Nats::source(&setup.address).await.discard_dead_letters()).await.unwrap();
    setup.emptied().await;
    assert!(setup.queue.dead_ids().await.is_empty());
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_trace_is_read_and_kept() {
    let setup = Setup::<Nats>::new(0, LONG_LEASE).await;
    let (name, mut headers) = (&setup.address.name, HeaderMap::new());
    headers.insert("Traceparent", TRACEPARENT);
    let sent = setup.queue.jetstream.publish_with_headers(name.clone(), headers, "0".into());
    sent.await.unwrap().await.unwrap();
    let source = Nats::source(&setup.address).await;
    assert_eq!(
        crate::handling::a_trace_is_read_and_kept(&setup, source).await,
        format!("{name}@1")
    );
}
