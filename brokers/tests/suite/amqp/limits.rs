//! The server's own limits, and the kinds of queue that need care.

use std::future::ready;
use std::time::Duration;

use pushpace::pull::{DeadLetters, Fetch, Retry, Settlement, Source, Terms, Verdict};
use pushpace_brokers::amqp::lapin::types::AMQPValue;
use pushpace_brokers::amqp::lapin::{BasicProperties, Connection};
use pushpace_brokers::amqp::{AmqpSource, Message};
use tokio::process::Command;
use tokio::time::sleep;

use super::{Classic, Quorum, text};
use crate::host::Host;
use crate::server::Server;
use crate::support::*;

/// Takes what comes, and then drops its connection as a crash does.
async fn crash_holding_all(source: impl AsyncFn() -> AmqpSource) {
    let source = source().await;
    for _ in 0..3 {
        Fetch::once(&source, 8).await.unwrap();
    }
}

case!(restarts_past_the_default_delivery_limit_lose_nothing, async {
    for has_place in [false, true] {
        let setup = Quorum::with_arguments(3, []).await;
        let source = async || match has_place {
            true => Quorum::copying_source(&setup.address).await,
            false => Quorum::source(&setup.address).await,
        };
        for _ in 0..25 {
            crash_holding_all(source).await;
        }
        let (handled, dead) = (Log::default(), Log::default());
        let stop = until("each is handled or kept", async || {
            setup.queue.dead_ids().await.into_iter().for_each(|id| _ = dead.push(id));
            (0..3).all(|id| handled.ids().contains(&id) || dead.ids().contains(&id))
        });
        let consumer = workers(4).pull(source().await).unwrap();
        consumer.run_until(stop, handled.handler::<Quorum>(ms(1))).await.unwrap();
        assert_eq!(dead.len() > 0, has_place);
    }
});

case!(a_consumer_timeout_that_the_source_was_not_told_of_loses_nothing, async {
    let limits = [("x-delivery-limit", 2), ("x-consumer-timeout", 1000)];
    let setup = Quorum::with_arguments(5, limits.map(|(name, n)| (name, n.into()))).await;
    let (errors, gate, handled) = (Errors::default(), Gate::default(), Log::default());
    // With a worker to spare it keeps fetching, and so hears of each timeout.
    let consumer = setup.consumer(workers(64)).await.on_source_error(errors.hook());
    let runs = Log::default();
    let script = async {
        // The queue alone would drop each after its third delivery.
        let runs_of = |id| runs.ids().into_iter().filter(|&run| run == id).count();
        until("each has come four times", async || (0..5).all(|id| runs_of(id) > 3)).await;
        gate.open();
    };
    let closed = gate.clone();
    let handler = handled.handler_with::<Quorum, _>(move |_| closed.pass_if(true));
    let counted = runs.clone();
    let handler = move |message: Message| {
        counted.push(Quorum::id(&message));
        handler(message)
    };
    consumer.run_until(script, handler).await.unwrap();
    assert!(errors.count("timed out") >= 3);
});

case!(a_dead_letter_under_a_memory_alarm_holds_up_no_other_message, async {
    let server = Server::start("amqp").await;
    let set_watermark = async |share: &str| {
        let mut ctl = Command::new("bash");
        ctl.arg(server.folder().join("ctl")).args(["-q", "set_vm_memory_high_watermark", share]);
        assert!(ctl.status().await.unwrap().success());
    };
    let address = Address::new(server.url().to_owned(), LONG_LEASE);
    let rabbit = Classic::attach(&address).await;
    rabbit.declare().await;
    rabbit.publish(0..300).await;
    set_watermark("0").await;
    let canary = Connection::connect(&address.url, <_>::default()).await.unwrap();
    let channel = canary.create_channel().await.unwrap();
    until("publishing is blocked", async || {
        let (options, properties) = <_>::default();
        let sent = channel.basic_publish("".into(), "nowhere".into(), options, b"", properties);
        _ = tokio::time::timeout(ms(100), sent).await;
        canary.status().blocked()
    })
    .await;

    let handled = Log::default();
    let source = Classic::copying_source(&address).await;
    let consumer = workers(2).pull(source).unwrap().retry(Retry::never());
    let log = handled.clone();
    let handler = move |message| {
        let id = Classic::id(&message);
        log.push(id);
        ready(if id % 15 == 0 { Err("poison") } else { Ok(()) })
    };
    let dead = Log::default();
    let script = async {
        handled.has_all(300).await;
        set_watermark("0.6").await;
        until("the copies are stored", async || {
            rabbit.dead_ids().await.into_iter().for_each(|id| _ = dead.push(id / 15));
            dead.len() >= 20
        })
        .await;
    };
    consumer.run_until(script, handler).await.unwrap();
    handled.assert_each_once(300);
    dead.assert_each_once(20);
    assert_eq!(rabbit.remaining().await, 0);
});

case!(the_copy_of_a_transient_message_is_persistent, async {
    let setup = Setup::<Quorum>::new(0, LONG_LEASE).await;
    setup.queue.send(&setup.address.name, "0", BasicProperties::default()).await;
    let consumer = workers(1).pull(Quorum::copying_source(&setup.address).await).unwrap();
    let monitor = consumer.monitor();
    let stop = until("it is given up", async || stats(&monitor).dead_lettered() == 1);
    let run = consumer.retry(Retry::never()).run_until(stop, |_| ready(Err::<(), _>("poison")));
    run.await.unwrap();
    let copy = setup.queue.channel.basic_get(setup.address.dead_letters().into(), <_>::default());
    assert_eq!(copy.await.unwrap().unwrap().properties.delivery_mode(), &Some(2));
});

case!(requeued_failures_reach_their_limit_on_a_queue_that_does_not_count_them, async {
    let setup = Setup::<Classic>::new(1, LONG_LEASE).await;
    let source = Classic::source(&setup.address).await.requeue_failures(true);
    let consumer = workers(1).pull(source).unwrap().retry(QUICKLY.attempts(4));
    let stop = until("it is dead", async || setup.queue.dead_ids().await == [0]);
    let report = consumer.run_until(stop, |_| ready(Err::<(), _>("poison"))).await.unwrap();
    assert!(report.counts().handled() >= 4);
    assert_eq!(final_stats(&report).delivered(), 1);
});

case!(a_single_active_consumer_keeps_its_queue_while_its_window_moves, async {
    let single = [("x-single-active-consumer", AMQPValue::Boolean(true))];
    let setup = Quorum::with_arguments(0, single).await;
    let (active, standby) = (Log::default(), Log::default());
    let source = Quorum::source(&setup.address.via(&setup.host.fragile_url())).await;
    let first = workers(4).key(|message| Quorum::id(message) % 16).pull(source).unwrap();
    let done =
        async || until("all are handled", async || active.len() + standby.len() > 1000).await;
    let second = async {
        setup.queue.publish(0..1).await;
        active.reaches(1).await;
        let consumer = setup.consumer(workers(4).key(|message| Quorum::id(message) % 16)).await;
        let publish = async {
            sleep(ms(1000)).await;
            setup.queue.publish(1..1001).await;
            done().await;
        };
        consumer.run_until(publish, standby.handler::<Quorum>(ms(1))).await.unwrap();
    };
    tokio::join!(first.run_until(done(), active.handler::<Quorum>(ms(1))), second).0.unwrap();
    active.assert_each_once(1001);
});

case!(a_message_names_its_position_and_its_trace, async {
    let setup = Setup::<Quorum>::new(0, LONG_LEASE).await;
    let headers = super::table([("traceparent", text(TRACEPARENT))]);
    let properties = BasicProperties::default().with_message_id("m7".into()).with_headers(headers);
    setup.queue.send(&setup.address.name, "0", properties).await;
    let source = Quorum::copying_source(&setup.address).await;
    let position = crate::handling::a_trace_is_read_and_kept(&setup, source).await;
    assert_eq!(position, format!("{}/m7", setup.address.name));
});

case!(a_hand_back_takes_effect_while_the_consumer_goes_on, async {
    let setup = Setup::<Quorum>::new(1, LONG_LEASE).await;
    let source = Quorum::source(&setup.address).await;
    let next = async || Fetch::once(&source, 1).await.unwrap().pop().ok_or("none has come");
    let first = once_ok("it comes", next).await;
    source.settle(&[Settlement::new(first.receipt().clone(), Verdict::HandBack)]).await.unwrap();
    source.backlog().await;
    assert_eq!(once_ok("it comes again", next).await.attempt(), 2);
});

case!(the_terms_follow_the_queues_arguments, async {
    let plain = Terms::new().retries_in_place(true).max_hold(Duration::from_mins(30));
    let nowhere = plain.dead_letters(DeadLetters::Nowhere);
    let terms = async |address| Quorum::source(&address).await.terms();
    assert_eq!(terms(Classic::with_arguments(0, []).await.address).await, nowhere);
    assert_eq!(
        terms(Quorum::with_arguments(0, []).await.address).await,
        nowhere.delivery_limit(20)
    );
    let unlimited = Quorum::with_arguments(0, [("x-delivery-limit", (-1).into())]).await;
    assert_eq!(terms(unlimited.address).await, nowhere);
    let many = [
        ("x-dead-letter-exchange", text("it's")),
        ("x-delivery-limit", 7.into()),
        ("x-max-length", 100.into()),
        ("x-single-active-consumer", true.into()),
    ];
    let address = Quorum::with_arguments(0, many).await.address;
    assert_eq!(terms(address).await, plain.delivery_limit(7).max_unsettled(256));
});

case!(a_shutdown_under_a_key_repeats_nothing_and_keeps_the_order_however_full_the_queue, async {
    for is_single in [false, true] {
        let setup =
            Quorum::with_arguments(0, [("x-single-active-consumer", is_single.into())]).await;
        let handled = Log::default();
        // The first rounds run dry, and the last have a backlog.
        for (published, stop_at) in [(0..40, 10), (40..80, 50), (80..3000, 400), (0..0, 800)] {
            setup.queue.publish(published).await;
            let consumer = setup.consumer(workers(8).key(|message| Quorum::id(message) % 4)).await;
            let run =
                consumer.run_until(handled.reaches(stop_at), handled.handler::<Quorum>(ms(5)));
            run.await.unwrap();
        }
        for key in 0..4 {
            let ids = Vec::from_iter(handled.ids().into_iter().filter(|id| id % 4 == key));
            assert!(ids.iter().copied().eq((key..).step_by(4).take(ids.len())), "{ids:?}");
        }
    }
});

case!(a_key_that_waits_is_handed_back_before_the_consumer_timeout_and_keeps_its_order, async {
    let setup = Quorum::with_arguments(300, [("x-consumer-timeout", 8000.into())]).await;
    let source = Quorum::source(&setup.address).await.consumer_timeout(Some(ms(3000)));
    let (errors, handled) = (Errors::default(), Log::default());
    let consumer = workers(2).key(|_| ()).pull(source).unwrap().retry(QUICKLY);
    let (monitor, log) = (consumer.monitor(), handled.clone());
    let handler = move |message: Message| {
        let id = Quorum::id(&message);
        let fails = id == 0 && !message.is_redelivered();
        ready(if fails { Err("not yet") } else { Ok(_ = log.push(id)) })
    };
    let consumer = consumer.on_source_error(errors.hook());
    consumer.run_until(handled.has_all(300), handler).await.unwrap();
    assert_eq!(handled.ids(), Vec::from_iter(0..300));
    assert!(stats(&monitor).handed_back() > 0 && errors.count("timed out") == 0);
});
