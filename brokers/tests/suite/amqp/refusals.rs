//! What the server refuses, and what the client cannot read.

use pushpace::pull::Retry;
use pushpace_brokers::amqp::AmqpSource;
use pushpace_brokers::amqp::lapin::{BasicProperties, Connection};
use tokio::time::sleep;

use super::{Classic, Quorum};
use crate::proxy::{Proxy, Route, replace};
use crate::support::*;

/// The client can neither send nor read such a message, so a proxy spoils it on its way.
async fn publish_unreadable(address: &Address) {
    let edit = |bytes: &mut [u8]| replace(bytes, b"spoil?", b"spoil\xff");
    let proxy = Proxy::listen("127.0.0.1:0", &address.url, Route { delay: ms(0), edit }).await;
    let channel = Classic::attach(&address.via(proxy.url())).await.channel;
    let properties = BasicProperties::default().with_correlation_id("spoil?".into());
    let key = address.name.as_str().into();
    let sent = channel.basic_publish("".into(), key, <_>::default(), b"?", properties);
    assert!(sent.await.unwrap().await.unwrap().is_ack());
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn only_an_unreadable_message_runs_into_the_delivery_limit() {
    let setup = Quorum::with_arguments(3, [("x-delivery-limit", 4.into())]).await;
    let rabbit = &setup.queue;
    publish_unreadable(&rabbit.address).await;
    rabbit.publish(3..40).await;

    let (errors, handled) = (Errors::default(), Log::default());
    let consumer = workers(8).pull(Quorum::source(&rabbit.address).await).unwrap();
    let run = (consumer.on_source_error(errors.hook()))
        .run_until(handled.has_all(40), handled.handler::<Quorum>(ms(1)));
    run.await.unwrap();
    assert!(errors.count("not UTF-8") > 0);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn an_unreadable_message_that_never_leaves_ends_the_consumer_with_the_reason() {
    let setup = Setup::<Classic>::new(0, LONG_LEASE).await;
    publish_unreadable(&setup.address).await;
    let source = Classic::source(&setup.address).await;
    let mut reason = String::new();
    until("the source gives up", async || {
        let error = pushpace::pull::Fetch::once(&source, 8).await.err();
        error.filter(|error| error.is_fatal()).map(|error| reason = error.to_string()).is_some()
    })
    .await;
    assert!(reason.contains("not UTF-8: remove it"), "{reason}");
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_limit_on_connections_is_a_passing_fault() {
    let address = Setup::<Classic>::new(0, LONG_LEASE).await.address;
    let url = address.url.replace("//", "//single:secret@");
    let _only = Connection::connect(&url, <_>::default()).await.unwrap();
    // The server counts a connection a little after it has opened.
    let mut more = Vec::new();
    let error =
        once_ok("one is refused", async || match AmqpSource::connect(&url, &address.name).await {
            Ok(source) => {
                more.push(source);
                Err("it was let in")
            }
            Err(error) => Ok(error),
        });
    let error = error.await;
    assert!(!error.is_fatal() && error.to_string().contains("limit"), "{error}");
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_cancelled_subscription_names_the_consumer_timeout() {
    let setup = Setup::<Quorum>::new(1, LONG_LEASE).await;
    let (errors, handled) = (Errors::default(), Log::default());
    let consumer = setup.consumer(workers(2)).await.on_source_error(errors.hook());
    // RabbitMQ 4.3 cancels at the timeout, and every release does when the queue is deleted.
    let cancel = async {
        setup.finished(&handled, 1).await;
        sleep(ms(1500)).await;
        setup.queue.delete().await;
    };
    let (result, ()) = tokio::join!(consumer.run(handled.handler::<Quorum>(ms(1))), cancel);
    assert!(result.is_err() && errors.count("consumer timeout") == 1);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_dead_letter_that_reaches_no_queue_stops_the_consumer_and_is_kept() {
    let setup = Setup::<Classic>::new(1, LONG_LEASE).await;
    for (exchange, expected) in [("", "no queue is bound"), ("absent", "no exchange 'absent'")] {
        let source = Classic::source(&setup.address).await.dead_letter(exchange, "nowhere");
        let consumer = workers(1).pull(source).unwrap().retry(Retry::never());
        let run = consumer.run_until(sleep(PATIENCE), |_| async { Err::<(), _>("poison") });
        let error = run.await.unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
        until("it is back", async || setup.queue.remaining().await == 1).await;
    }
}

case!(a_user_who_may_only_read_states_the_route_and_cannot_make_a_place, async {
    let setup = Setup::<Quorum>::new(1, LONG_LEASE).await;
    let reader = setup.address.via(&setup.address.url.replace("//", "//reader:secret@"));
    let give_up = async |source| {
        let consumer = workers(1).pull(source).unwrap().retry(Retry::never());
        let stop = until("it is dead", async || setup.queue.dead_ids().await == [0]);
        consumer.run_until(stop, |_| async { Err::<(), _>("poison") }).await
    };
    let error = give_up(Quorum::source(&reader).await).await.unwrap_err();
    assert!(error.to_string().contains("keep_dead_letters"), "{error}");
    give_up(Quorum::source(&reader).await.dead_letters_routed_by_broker()).await.unwrap();

    setup.queue.channel.queue_delete(reader.dead_letters().into(), <_>::default()).await.unwrap();
    let error = Quorum::source(&reader).await.keep_dead_letters().await.unwrap_err();
    assert!(error.is_fatal() && error.to_string().contains("ACCESS_REFUSED"), "{error}");
});
