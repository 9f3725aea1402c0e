//! Shared cases: the consumer, the broker or the connection goes away in mid-run.

use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::time::{Instant, sleep};

use crate::host::{Host, OUTAGE};
use crate::support::*;

pub async fn a_graceful_shutdown_loses_and_repeats_nothing<Q: Queue>() {
    let count = 600 / Q::FEWER;
    let setup = Setup::<Q>::new(count, LONG_LEASE).await;
    let handled = Log::default();
    let uneven =
        || handled.handler_with::<Q, _>(|id| sleep(ms(2 + u64::from(id % 7) * 5) * Q::FEWER));

    // Under a busy key, messages wait behind while later ones finish.
    let keyed = workers(4).capacity(16).key(|message| (Q::id(message) % 5).saturating_sub(2));
    for builder in [workers(4).capacity(count as usize / 15), keyed] {
        let stop = handled.reaches(handled.len() + count as usize / 12);
        let report = setup.consumer(builder).await.run_until(stop, uneven()).await.unwrap();
        let stats = final_stats(&report);
        assert_eq!(stats.delivered(), stats.acked() + stats.handed_back(), "{stats}");
    }
    assert!(handled.len() < count as usize, "the shutdowns came too late to test anything");

    let consumer = setup.consumer(workers(16)).await;
    consumer.run_until(setup.finished(&handled, count), uneven()).await.unwrap();
    handled.assert_each_once(count);
}

pub async fn a_killed_process_loses_nothing<Q: Queue>() {
    if let Some(address) = Address::inherited() {
        return consume_until_killed::<Q>(&address).await;
    }
    let count = 200 / Q::FEWER;
    let setup = Setup::<Q>::new(count, SHORT_LEASE).await;
    let mut victim = child(&setup.address).spawn().unwrap();
    let handled = Log::default();
    let mut lines = BufReader::new(victim.stdout.take().unwrap()).lines();
    while let Some(line) = lines.next_line().await.unwrap() {
        if let Some((_, id)) = line.split_once("handled ") {
            handled.push(id.parse().unwrap());
            if handled.len() == count as usize * 3 / 10 {
                victim.start_kill().unwrap();
            }
        }
    }
    assert_eq!(victim.wait().await.unwrap().code(), None, "it ended by itself");

    let consumer = setup.consumer(workers(8)).await;
    consumer.run_until(setup.finished(&handled, count), handled.handler::<Q>(ms(1))).await.unwrap();
}

/// Never finishes the first few messages, and goes on past them.
async fn consume_until_killed<Q: Queue>(address: &Address) {
    let handler = |message| {
        let id = Q::id(&message);
        async move {
            sleep(if id < 4 { LONG_LEASE } else { ms(40) }).await;
            println!("handled {id}");
        }
    };
    let orphaned = async { tokio::io::stdin().read_u8().await };
    let consumer = workers(8).pull(Q::source(address).await).unwrap().grace(ms(1));
    consumer.run_until(orphaned, handler).await.unwrap();
}

pub async fn a_restart_of_the_broker_loses_nothing<Q: Queue>() {
    let mut setup = Setup::<Q>::on(Q::Host::private(Q::BROKER).await, 200, SHORT_LEASE).await;
    let (gate, handled) = (Gate::default(), Log::default());
    let consumer = setup.consumer(workers(4)).await;
    let script = async {
        handled.reaches(50).await;
        setup.host.restart().await;
        gate.open();
        setup.queue = Q::attach(&setup.address).await;
        setup.queue.publish(200..250).await;
        setup.finished(&handled, 250).await;
    };
    let closed = gate.clone();
    let seen = Log::default();
    let handler = handled.handler_with::<Q, _>(move |id| {
        seen.push(id);
        closed.pass_if(seen.len() > 50)
    });
    consumer.run_until(script, handler).await.unwrap();
}

pub async fn a_cut_connection_loses_nothing<Q: Queue>() {
    let count = 600 / Q::FEWER;
    let setup = Setup::<Q>::on(Q::Host::fragile(Q::BROKER).await, count, SHORT_LEASE).await;
    let handled = Log::default();
    let source = Q::source(&setup.address.via(&setup.host.fragile_url())).await;
    let script = async {
        for after in [1, 5] {
            handled.reaches(after * count as usize / 12).await;
            setup.host.proxy().cut(OUTAGE).await;
        }
        setup.queue.publish(count..count + 20).await;
        setup.finished(&handled, count + 20).await;
    };
    let consumer = workers(4).pull(source).unwrap();
    consumer.run_until(script, handled.handler::<Q>(ms(15))).await.unwrap();
}

/// The source must notice by itself that its connections are dead, since nothing closes them.
pub async fn a_host_that_goes_silent_loses_nothing<Q: Queue>() {
    /// A client that is left to its own pings or to TCP takes minutes.
    const RECOVERY: Duration = Duration::from_secs(90);
    let count = 300 / Q::FEWER;
    let setup = Setup::<Q>::on(Q::Host::fragile(Q::BROKER).await, count, SHORT_LEASE).await;
    let (errors, handled) = (Errors::default(), Log::default());
    let source = Q::source(&setup.address.via(&setup.host.fragile_url())).await;
    let script = async {
        // First with work under way, and then while it waits at an empty queue.
        handled.reaches(count as usize / 6).await;
        for end in [count + 10, count + 20] {
            let (began, heard) = (Instant::now(), errors.count(""));
            let noticed = until("the silence is reported", async || errors.count("") > heard);
            setup.host.proxy().silence(noticed).await;
            setup.queue.publish(end - 10..end).await;
            setup.finished(&handled, end).await;
            assert!(began.elapsed() < RECOVERY, "it took {:?}", began.elapsed());
        }
    };
    let consumer = workers(4).pull(source).unwrap().on_source_error(errors.hook());
    consumer.run_until(script, handled.handler::<Q>(ms(15))).await.unwrap();
}

/// Settles three messages in one batch, of which `refuse_copies` makes the dead letter fail.
pub async fn a_batch_that_will_come_again_releases_nothing<Q: Queue>(
    setup: &Setup<Q>,
    refuse_copies: impl Future,
) {
    use pushpace::pull::{Fetch, Settlement, Source, Verdict};

    let source = Q::source(&setup.address).await;
    let deliveries = Fetch::once(&source, 3).await.unwrap();
    let verdicts = deliveries.iter().zip([Verdict::Ack, Verdict::DeadLetter, Verdict::Retry]);
    let batch: Vec<_> =
        verdicts.map(|(one, verdict)| Settlement::new(one.receipt().clone(), verdict)).collect();
    refuse_copies.await;
    assert!(!source.settle(&batch).await.unwrap_err().is_fatal());
    assert_eq!(setup.queue.remaining().await, 2);
    let other = Q::source(&setup.address).await;
    assert_eq!(Fetch::once(&other, 3).await.unwrap().len(), 0);
}
