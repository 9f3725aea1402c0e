//! Shared cases: the consumer, the broker or the connection goes away in mid-run.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::Command;
use tokio::time::sleep;

use crate::host::Host;
use crate::support::*;

pub async fn a_graceful_shutdown_loses_and_repeats_nothing<Q: Queue>() {
    let setup = Setup::<Q>::new(600, LONG_LEASE).await;
    let handled = Log::default();
    let uneven = || handled.handler_with::<Q, _>(|id| sleep(ms(2 + u64::from(id % 7) * 5)));

    // Under a busy key, messages wait behind while later ones finish.
    let keyed = workers(4).capacity(16).key(|message| (Q::id(message) % 5).saturating_sub(2));
    for builder in [workers(4), keyed] {
        let stop = handled.reaches(handled.len() + 50);
        let report = setup.consumer(builder).await.run_until(stop, uneven()).await.unwrap();
        let stats = final_stats(&report);
        assert_eq!(stats.delivered(), stats.acked() + stats.handed_back(), "{stats}");
    }
    assert!(handled.len() < 600, "the shutdowns came too late to test anything");

    let consumer = setup.consumer(workers(16)).await;
    consumer.run_until(setup.finished(&handled, 600), uneven()).await.unwrap();
    handled.assert_each_once(600);
}

/// Set in the process that is to be killed, which is this same case run again.
const VICTIM: &str = "PUSHPACE_TEST_VICTIM";

pub async fn a_killed_process_loses_nothing<Q: Queue>() {
    if let Ok(place) = std::env::var(VICTIM) {
        return consume_until_killed::<Q>(&place).await;
    }
    let setup = Setup::<Q>::new(200, SHORT_LEASE).await;
    let mut victim = Command::new(std::env::current_exe().unwrap())
        .args([CASE.get(), "--exact", "--ignored", "--nocapture"])
        .env(VICTIM, format!("{} {}", setup.address.name, setup.address.url))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let handled = Log::default();
    let mut lines = BufReader::new(victim.stdout.take().unwrap()).lines();
    while let Some(line) = lines.next_line().await.unwrap() {
        if let Some((_, id)) = line.split_once("handled ") {
            handled.push(id.parse().unwrap());
            if handled.len() == 60 {
                victim.start_kill().unwrap();
            }
        }
    }
    assert_eq!(victim.wait().await.unwrap().code(), None, "it ended by itself");

    let consumer = setup.consumer(workers(8)).await;
    consumer.run_until(setup.finished(&handled, 200), handled.handler::<Q>(ms(1))).await.unwrap();
}

/// Never finishes the first few messages, and goes on past them.
async fn consume_until_killed<Q: Queue>(place: &str) {
    let (name, url) = place.split_once(' ').unwrap();
    let address = Address { url: url.to_owned(), name: name.to_owned(), lease: SHORT_LEASE };
    let handler = |message| {
        let id = Q::id(&message);
        async move {
            sleep(if id < 4 { LONG_LEASE } else { ms(40) }).await;
            println!("handled {id}");
        }
    };
    let orphaned = async { tokio::io::stdin().read_u8().await };
    let consumer = workers(8).pull(Q::source(&address).await).unwrap().grace(ms(1));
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
    let setup = Setup::<Q>::new(600, SHORT_LEASE).await;
    let handled = Log::default();
    let source = Q::source(&setup.address.via(&setup.host.fragile_url())).await;
    let script = async {
        for after in [50, 250] {
            handled.reaches(after).await;
            setup.host.cut().await;
        }
        setup.queue.publish(600..620).await;
        setup.finished(&handled, 620).await;
    };
    let consumer = workers(4).pull(source).unwrap();
    consumer.run_until(script, handled.handler::<Q>(ms(15))).await.unwrap();
}

/// Settles three messages in one batch, of which `refuse_copies` makes the dead letter fail.
#[cfg(any(feature = "nats", feature = "redis"))]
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
