//! Replays on RabbitMQ.

use std::future::ready;

use pushpace::pull::{DeadLetter, DeadLetterCounts, Replay, Replayed, Retry};
use pushpace_brokers::amqp::lapin::BasicProperties;
use pushpace_brokers::amqp::{AmqpSource, Letters, Message};

use super::{Quorum, Rabbit, table, text};
use crate::handling::Plain;
use crate::host::{Host, OUTAGE};
use crate::letters::{Replays, replay_all};
use crate::support::*;

impl<const QUORUM: bool> Replays for Rabbit<QUORUM> {
    type Letters = Replayed<Letters>;

    async fn replay(source: &AmqpSource, replay: Replay) -> Self::Letters {
        source.replay(replay).await.unwrap()
    }

    async fn count(source: &AmqpSource, replay: Replay) -> DeadLetterCounts {
        source.count_dead_letters(replay).await.unwrap()
    }

    async fn store_first_release_copy(&self, id: u32) {
        let ours = [
            ("pushpace-error", "old"),
            ("pushpace-attempts", "3"),
            ("pushpace-origin", "shop/eu/new"),
        ];
        let headers = table(ours.map(|(name, value)| (name, text(value))));
        let properties = BasicProperties::default().with_headers(headers);
        self.send(&self.address.dead_letters(), &id.to_string(), properties).await;
    }

    fn has_our_headers(message: &Message) -> bool {
        let headers = message.properties().headers().clone().unwrap_or_default();
        headers.inner().keys().any(|name| name.as_str().starts_with("pushpace-"))
    }
}

case!(what_the_server_has_dead_lettered_is_replayed_with_its_first_route, async {
    let setup = Setup::<Quorum>::plain(0).await;
    let (rabbit, dead) = (&setup.queue, setup.address.dead_letters());
    // In a quorum queue, the count below publishes it anew.
    rabbit.declare_one(&dead, table([("x-queue-type", text("quorum"))])).await;
    rabbit.delete().await;
    let route = [("x-dead-letter-exchange", text("")), ("x-dead-letter-routing-key", text(&dead))];
    rabbit.declare_with(route).await;
    rabbit.publish(0..1).await;
    let consumer = setup.consumer(workers(1)).await.retry(Retry::never());
    let monitor = consumer.monitor();
    let stop = until("it is given up", async || stats(&monitor).dead_lettered() == 1);
    consumer.run_until(stop, |_| ready(Err::<(), _>("poison"))).await.unwrap();
    let source = Quorum::source(&setup.address).await;
    until("it has arrived", async || Quorum::count(&source, Replay::all()).await.total() == 1)
        .await;
    setup.queue.store_first_release_copy(1).await;

    let letters = replay_all::<Quorum>(&source, Replay::all(), |_| Ok(())).await;
    let routes = Vec::from_iter(letters.iter().map(|it| (it.exchange(), it.routing_key())));
    assert_eq!(routes, [("", setup.address.name.as_str()), ("shop", "eu/new")]);
    assert!(letters[0].error().is_none() && letters[0].given_up_at().is_some());
});

case!(dead_letters_behind_a_named_exchange_need_their_queue_named, async {
    let setup = Setup::<Quorum>::new(0, LONG_LEASE).await;
    let source = Quorum::source(&setup.address).await.dead_letter("amq.direct", "dead");
    let error = source.replay(Replay::all()).await.unwrap_err();
    assert!(error.to_string().contains("dead_letter_queue"), "{error}");
    setup.queue.store_first_release_copy(1).await;
    let source = source.dead_letter_queue(setup.address.dead_letters());
    assert_eq!(Quorum::count(&source, Replay::all()).await.total(), 1);
});

case!(counting_keeps_the_letters_and_their_order_whatever_their_queues_delivery_limit, async {
    let setup = Setup::<Quorum>::plain(0).await;
    let limited = table([("x-queue-type", text("quorum")), ("x-delivery-limit", 2.into())]);
    setup.queue.declare_one(&setup.address.dead_letters(), limited).await;
    for id in 0..200 {
        setup.queue.store_first_release_copy(id).await;
    }
    let source = Quorum::keep_dead_letters(Quorum::plain_source(&setup.address).await).await;
    for _ in 0..5 {
        assert_eq!(Quorum::count(&source, Replay::all()).await.by_error(), [(Some("old"), 200)]);
    }
    assert_eq!(setup.queue.kept_ids().await, Vec::from_iter(0..200));
});

case!(a_replay_whose_connection_is_cut_goes_on_and_runs_no_new_letter, async {
    let setup = Setup::<Quorum>::plain(0).await;
    let source = Quorum::plain_source(&setup.address.via(&setup.host.fragile_url())).await;
    let source = Quorum::keep_dead_letters(source).await;
    for id in 0..60 {
        setup.queue.store_first_release_copy(id).await;
    }
    let (tried, letters) = (Log::default(), Quorum::replay(&source, Replay::all()).await);
    let consumer = workers(1).pull(letters).unwrap().retry(Retry::never());
    let (monitor, log) = (consumer.monitor(), tried.clone());
    let handler = move |letter: DeadLetter<Message>| {
        let id = Quorum::id(&letter);
        log.push(id);
        async move {
            tokio::time::sleep(ms(50)).await;
            if id == 0 { Err("again") } else { Ok(()) }
        }
    };
    let cut = async {
        until("it is well on", async || stats(&monitor).acked() >= 10).await;
        setup.host.proxy().cut(OUTAGE).await;
    };
    tokio::join!(consumer.run(handler), cut).0.unwrap();
    tried.has_all(60).await;
    assert_eq!(tried.ids().iter().filter(|&&id| id == 0).count(), 1);
    assert_eq!(setup.queue.kept_ids().await, [0]);
});
