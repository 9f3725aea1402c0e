//! What each policy does when there is too much.

use std::time::Duration;

use pushpace::policy::*;
use pushpace::{Buffer, DiscardReason, ErrorKind, Refusal, Report};
use tokio::time::{Instant, sleep, sleep_until};

use crate::reference::table;
use crate::support::*;

#[derive(Debug, PartialEq)]
struct NotClone(u32);

#[tokio::test(start_paused = true)]
async fn drop_oldest_keeps_the_newest_with_no_consumer_yet() {
    let (tx, rx, discards) = build(Buffer::builder("b").capacity(3).policy(DropOldest::new()));
    fill(&tx, (1..=10).map(NotClone));
    assert_eq!(drain(&rx), [8, 9, 10].map(NotClone));
    assert!(
        discards
            .take()
            .into_iter()
            .eq((1..=7).map(|item| (NotClone(item), DiscardReason::Evicted)))
    );
}

#[tokio::test(start_paused = true)]
async fn drop_incoming_keeps_the_oldest() {
    let (tx, rx, discards) = build(Buffer::builder("b").capacity(1).policy(DropIncoming::new()));
    assert!(tx.send(1).await.unwrap().is_admitted() && !tx.send(2).await.unwrap().is_admitted());
    assert!(!tx.reserve().await.unwrap().send(3).unwrap().is_admitted());
    assert_eq!(
        (drain(&rx), discards.take()),
        (vec![1], vec![(2, DiscardReason::Full), (3, DiscardReason::Full)])
    );
}

#[tokio::test(start_paused = true)]
async fn a_refusal_carries_the_expected_wait_as_its_hint() {
    let (tx, rx) = Buffer::builder("b").capacity(50).policy(Reject::new()).build().unwrap();
    serve(rx);
    send_steadily(&tx, 20, ms(110), ms(100)).await;
    fill(&tx, [ms(100); 50]);
    let error = tx.send(ms(100)).await.unwrap_err();
    assert_near(error.retry_after(), secs(5), 0.05);
    assert_near(tx.monitor().predict().unwrap().mean_wait(), secs(5), 0.05);
    assert_eq!(error.to_string(), "buffer \"b\" is full; retry after 5.10s");
    sleep(ms(150)).await;
    assert!(tx.send(ms(100)).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn fail_ends_the_stream_after_what_was_admitted() {
    let (tx, rx) = Buffer::builder("orders").capacity(2).policy(Fail::new()).build().unwrap();
    let consumer = serve(rx);
    fill(&tx, [ms(10); 3]);
    assert_eq!(tx.send(ms(10)).await.unwrap_err().reason(), Refusal::Overflowed);
    let error = consumer.await.unwrap().unwrap_err();
    assert_eq!(error.to_string(), "buffer \"orders\" overflowed, and its policy ended the stream");
    assert_eq!(
        (error.kind(), error.report().unwrap().counts().handled()),
        (ErrorKind::Overflowed, 3)
    );
}

/// An item every 30 ms. Service takes 200 ms, and from item 300 on, 500 ms.
async fn study_case_6(policy: impl Policy) -> Report {
    let (tx, rx) = Buffer::builder("b").workers(8).capacity(132).policy(policy).build().unwrap();
    let (consumer, start) = (serve(rx), Instant::now());
    for index in 0..500 {
        sleep_until(start + ms(30) * (index + 1)).await;
        tx.send(if index < 300 { ms(200) } else { ms(500) }).await.unwrap();
    }
    drop(tx);
    consumer.await.unwrap().unwrap()
}

#[tokio::test(start_paused = true)]
async fn study_case_6_gives_the_published_worst_cases() {
    let worst = |report: &Report| report.latencies().system_time().max().unwrap();
    let blocking = study_case_6(Block::new()).await;
    assert_eq!(worst(&blocking), ms(6740));
    assert_near(worst(&study_case_6(DelayInputRate::new()).await), secs(1), 0.1);
    let paced = study_case_6(Pace::new()).await;
    assert!(worst(&paced) <= secs(1));
    assert_eq!(paced.elapsed(), blocking.elapsed());
}

#[tokio::test(start_paused = true)]
async fn pace_reports_its_delay_and_follows_a_new_target() {
    let (tx, rx) =
        Buffer::builder("b").workers(2).policy(Pace::new().target(secs(1))).build().unwrap();
    serve(rx);
    let (controller, monitor) = (tx.controller(), tx.monitor());
    tokio::spawn(async move { while tx.send(ms(20)).await.is_ok() {} });
    sleep(secs(60)).await;
    let before = monitor.snapshot();
    assert!(before.window() > 20 && before.delay() > Some(Duration::ZERO), "{before}");
    controller.set_target(ms(60)).unwrap();
    sleep(secs(5)).await;
    let after = monitor.snapshot();
    assert!(after.recent_latencies().system_time().max() <= Some(ms(60)), "{after}");
    assert_eq!((after.counts().discarded(), after.load().throughput().round()), (0, 100.0));
}

#[tokio::test(start_paused = true)]
async fn codel_drops_ever_faster_after_an_interval_of_standing_queue() {
    let (times, start) = (Log::new(), Instant::now());
    let log = times.clone();
    let builder = Buffer::builder("b")
        .policy(CoDel::new())
        .on_discard(move |_, _| log.push(start.elapsed().as_millis()));
    let (tx, rx) = builder.build().unwrap();
    serve(rx);
    fill(&tx, [ms(1); 1000]);
    sleep(ms(400)).await;
    // 5 + 100, then 100 ÷ √1, √2, √3 and √4 later.
    assert_eq!(times.take(), [105, 205, 276, 334, 384]);
}

struct Unruly(u32);

impl Policy for Unruly {
    fn name(&self) -> &str {
        "unruly"
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        self.0 += 1;
        cx.set_limit(Some([0, usize::MAX][self.0 as usize % 2]));
        cx.set_workers([usize::MAX, 0, 3][self.0 as usize % 3]);
        cx.set_newest_first(self.0.is_multiple_of(5));
        if self.0 == 200 {
            std::panic::resume_unwind(Box::new("off by one"));
        }
        [Admission::admit(), Admission::evict_oldest()][self.0 as usize / 7 % 2]
    }
}

#[tokio::test(start_paused = true)]
async fn a_policy_that_talks_nonsense_and_then_panics_breaks_no_promise() {
    let (tx, rx, discards) = build(Buffer::builder("b").workers(2).capacity(4).policy(Unruly(0)));
    let consumer = serve(rx);
    while !tx.send_timeout(ms(10), ms(3)).await.is_err_and(|error| error.is_closed()) {
        let counts = tx.monitor().snapshot().counts().clone();
        assert!(counts.running() <= 2 && counts.running() + counts.waiting() <= 6, "{counts}");
    }
    let error = consumer.await.unwrap().unwrap_err();
    assert_eq!(error.to_string(), "buffer \"b\" closed: its policy panicked: off by one");
    let counts = error.report().unwrap().counts();
    assert_eq!(counts.handled() + counts.returned() + discards.len() as u64, 200);
}

#[test]
fn pushback_rules_match_osgi_to_its_rounding() {
    let mut rule = Pushback::fixed(Duration::ZERO);
    for row in table("osgi_pushback.csv") {
        if row.count("step") == 0 {
            let span = |text: &str| ms(text.parse().unwrap());
            let base = row.text("base");
            rule = match row.text("policy") {
                "FIXED" => Pushback::fixed(span(base)),
                "ON_FULL_FIXED" => Pushback::on_full_fixed(span(base)),
                "LINEAR" => Pushback::linear(span(base)),
                "ON_FULL_EXPONENTIAL" => Pushback::on_full_exponential(span(base), Duration::MAX),
                other => panic!("{other} {base}"),
            };
        }
        let delay = rule.next_delay(row.count("fill"), row.count("capacity"));
        assert_eq!(delay.as_millis() as usize, row.count("returned"), "{row:?}");
    }
}

#[test]
fn a_doubling_delay_stays_at_its_cap() {
    for cap in [secs(30), Duration::MAX] {
        let mut rule = Pushback::on_full_exponential(ms(1), cap);
        let delays: Vec<_> = (0..70).map(|_| rule.next_delay(4, 4)).collect();
        assert!(delays.is_sorted() && delays[69] == delays[68] && delays[69] <= cap);
        assert_eq!([rule.next_delay(3, 4), rule.next_delay(4, 4)], [ms(0), ms(1)]);
    }
}

#[test]
fn a_threshold_delay_starts_just_past_its_threshold() {
    let mut rule = Pushback::threshold(4, ms(10), ms(3));
    assert_eq!([0, 4, 5, 6, 8].map(|fill| rule.next_delay(fill, 8)), [0, 0, 10, 13, 19].map(ms));
}
