//! Shared cases: replicas that compete for the messages of one queue.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::support::*;

pub const FAST: Duration = ms(50);
pub const SLOW: Duration = ms(250);

pub async fn replicas_share_a_backlog_by_their_speeds<Q: Queue>() {
    let setup = Setup::<Q>::new(480, LONG_LEASE).await;
    let (fast, slow) = tokio::join!(setup.consumer(workers(4)), setup.consumer(workers(4)));
    let handled = Log::default();
    // A loaded machine delays both by the same time, which would bring their speeds together. So a
    // slow call also lasts for 18 other messages, unless the backlog has run out.
    let log = handled.clone();
    let slowly = handled.handler_with::<Q, _>(move |_| {
        let (log, enough) = (log.clone(), log.len() + 18);
        async move {
            let limit = Instant::now() + SLOW * 8;
            sleep(SLOW).await;
            while log.len() < enough && Instant::now() < limit {
                sleep(ms(5)).await;
            }
        }
    });
    let (fast, slow) = tokio::join!(
        fast.run_until(handled.has_all(480), handled.handler::<Q>(FAST)),
        slow.run_until(handled.has_all(480), slowly),
    );

    handled.assert_each_once(480);
    let [fast, slow] = [fast, slow].map(|report| report.unwrap().counts().handled());
    // Five to one is 400 and 80.
    assert!((65..=130).contains(&slow), "fast {fast}, slow {slow}");
}

pub async fn a_handler_may_outlast_the_lease<Q: Queue>() {
    let setup = Setup::<Q>::new(4, SHORT_LEASE).await;
    let (one, other) = tokio::join!(setup.consumer(workers(4)), setup.consumer(workers(4)));
    let handled = Log::default();
    let (one, other) = tokio::join!(
        one.run_until(handled.has_all(4), handled.handler::<Q>(SHORT_LEASE * 2)),
        other.run_until(handled.has_all(4), handled.handler::<Q>(SHORT_LEASE * 2)),
    );

    handled.assert_each_once(4);
    let extended = [one, other].map(|report| final_stats(&report.unwrap()).extended());
    assert!(extended.iter().sum::<u64>() >= 8, "{extended:?}");
}

pub async fn a_stuck_replica_hands_its_waiting_messages_to_another<Q: Queue>() {
    let setup = Setup::<Q>::new(400, SHORT_LEASE).await;
    let (gate, handled) = (Gate::default(), Log::default());
    // Behind the proxy's delay, a quick handler needs many messages on their way.
    let source = Q::source(&setup.address.via(&crate::host::Host::fragile_url(&setup.host))).await;
    let stuck = workers(2).pull(source).unwrap();
    let monitor = stuck.monitor();
    let script = async {
        until("some are handed back", async || stats(&monitor).handed_back() > 0).await;
        let healthy = setup.consumer(workers(4)).await;
        healthy.run_until(handled.reaches(398), handled.handler::<Q>(ms(1))).await.unwrap();
        gate.open();
    };
    let closed = gate.clone();
    let handler = handled.handler_with::<Q, _>(move |id| {
        futures_util::future::join(sleep(ms(1)), closed.pass_if(id >= 100))
    });
    stuck.run_until(script, handler).await.unwrap();

    handled.assert_each_once(400);
    setup.emptied().await;
}
