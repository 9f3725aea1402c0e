//! Whether what a monitor says comes true, on random loads.

use std::time::Duration;

use pushpace::forecast::Health;
use pushpace::policy::DropOldest;
use pushpace::sim::{Law, Phase, Workload};
use pushpace::{Buffer, Sender, Snapshot};
use tokio::time::{Instant, sleep, sleep_until};

use crate::support::*;

fn poisson(items: u64, gap: Duration, service: Law) -> Phase {
    Phase::new(items, Law::exponential(gap), service)
}

fn lognormal(mean: Duration, cv: f64) -> Law {
    Law::lognormal_cv(mean, cv).unwrap()
}

/// Sends the items on their schedule, and takes a snapshot after every two hundred.
async fn play(tx: &Sender<Duration>, phase: Phase) -> Vec<Snapshot> {
    let (start, mut snapshots) = (Instant::now(), Vec::new());
    for (sent, job) in (1..).zip(Workload::new([phase]).jobs(7)) {
        sleep_until(start + job.arrival()).await;
        tx.send(job.service()).await.ok();
        if sent % 200 == 0 {
            snapshots.push(tx.monitor().snapshot());
        }
    }
    snapshots
}

fn share(snapshots: &[Snapshot], holds: impl Fn(&Snapshot) -> bool) -> f64 {
    snapshots.iter().filter(|snapshot| holds(snapshot)).count() as f64 / snapshots.len() as f64
}

fn median(snapshots: &[Snapshot], figure: impl Fn(&Snapshot) -> f64) -> f64 {
    let mut figures: Vec<_> = snapshots.iter().map(figure).collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

#[tokio::test(start_paused = true)]
async fn an_exponential_load_fits_and_raises_no_alarm() {
    let (tx, rx) = Buffer::builder("b").workers(8).build().unwrap();
    serve(rx);
    let seen = &play(&tx, poisson(20_000, ms(100), Law::exponential(ms(480)))).await[5..];
    assert!(share(seen, |s| s.forecast().fit().arrivals().unwrap().fits()) > 0.85);
    assert!(share(seen, |s| s.forecast().fit().service().unwrap().fits()) > 0.85);
    assert!(share(seen, |s| s.health() == Health::Healthy) > 0.95);
    assert_eq!(share(seen, |s| s.forecast().score().is_drifting()), 0.0);
    let littles_law = |s: &Snapshot| s.forecast().fit().littles_law_ratio().unwrap();
    assert_eq!(share(seen, |s| (littles_law(s) - 1.0).abs() < 0.1), 1.0);
    assert!((median(seen, |s| s.forecast().headroom().unwrap()) - 0.4).abs() < 0.03);
}

#[tokio::test(start_paused = true)]
async fn a_slowdown_shows_as_drift_and_breaks_littles_law_until_it_is_over() {
    let (tx, rx) = Buffer::builder("b").workers(8).capacity(5000).build().unwrap();
    serve(rx);
    let phase = |items, service| poisson(items, ms(20), lognormal(ms(service), 0.4));
    let before = play(&tx, phase(3000, 100)).await.pop().unwrap();
    assert!(!before.forecast().fit().service().unwrap().fits());
    assert!(!before.forecast().score().is_drifting());

    // The handler grows slower all the time, so that each estimate is already out of date.
    for service in [150, 220, 330, 500, 750] {
        play(&tx, phase(300, service)).await;
    }
    sleep(secs(30)).await;
    let during = play(&tx, phase(1000, 750)).await.pop().unwrap();
    let score = during.forecast().score();
    assert!(score.is_drifting() && score.drift() > Some(0.0), "{during}");
    assert!(during.forecast().fit().littles_law_ratio() > Some(1.25), "{during}");
    assert_eq!(during.health(), Health::Saturated);
    assert!(during.forecast().headroom() < Some(-2.0), "{during}");
    assert!(during.counts().delayed() == 0 && !during.forecast().is_demand_censored());

    let after = play(&tx, phase(40_000, 100)).await.pop().unwrap();
    assert_eq!((after.health(), after.forecast().score().is_drifting()), (Health::Healthy, false));
    assert!((after.forecast().fit().littles_law_ratio().unwrap() - 1.0).abs() < 0.05, "{after}");
}

#[tokio::test(start_paused = true)]
async fn the_workers_needed_meet_the_target_with_few_to_spare() {
    let loads = [
        (ms(20), lognormal(ms(200), 0.4), ms(600)),
        (ms(50), Law::exponential(ms(200)), ms(1200)),
        (ms(10), Law::constant(ms(300)), ms(400)),
        (ms(20), lognormal(ms(100), 1.5), ms(1000)),
    ];
    for (gap, service, target) in loads {
        let run = async |workers| {
            let (tx, rx) = Buffer::builder("b").workers(workers).target(target).build().unwrap();
            serve(rx);
            play(&tx, poisson(20_000, gap, service)).await
        };
        let p99 =
            |seen: Vec<Snapshot>| seen.last().unwrap().latencies().system_time().quantile(0.99);
        let needed = median(&run(100).await, |s| s.forecast().workers_needed().unwrap() as f64);
        let (enough, fewer) = (run(needed as usize).await, run((needed * 0.8) as usize).await);
        let (enough, fewer) = (p99(enough).unwrap(), p99(fewer).unwrap());
        assert!(enough <= target && fewer > target, "{needed}: {enough:?}, {fewer:?}, {target:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_buffer_that_has_caught_up_asks_for_no_more_workers() {
    let (tx, rx) = Buffer::builder("b").workers(10).capacity(10).build().unwrap();
    serve(rx);
    send_steadily(&tx, 1000, ms(5), ms(100)).await;
    assert_eq!(tx.monitor().snapshot().forecast().workers_needed(), Some(13));
    for _ in 0..100 {
        send_steadily(&tx, 2, ms(50), ms(100)).await;
        let snapshot = tx.monitor().snapshot();
        let is_idle = snapshot.load().utilisation() < 0.6;
        assert!(!(is_idle && snapshot.forecast().is_demand_censored()), "{snapshot}");
    }
    let snapshot = tx.monitor().snapshot();
    assert_eq!(
        (snapshot.health(), snapshot.forecast().workers_needed()),
        (Health::Healthy, Some(3))
    );
}

#[tokio::test(start_paused = true)]
async fn eviction_hides_no_demand() {
    let builder = Buffer::builder("b").workers(10).capacity(10).policy(DropOldest::new());
    let (tx, rx) = builder.build().unwrap();
    serve(rx);
    send_steadily(&tx, 2000, ms(5), ms(100)).await;
    let snapshot = tx.monitor().snapshot();
    assert_eq!(snapshot.health(), Health::Saturated);
    assert!(!snapshot.forecast().is_demand_censored(), "{snapshot}");
    assert!((snapshot.forecast().headroom().unwrap() + 1.0).abs() < 0.05, "{snapshot}");
}

#[tokio::test(start_paused = true)]
async fn the_buffer_is_full_when_it_said_it_would_be() {
    let (tx, rx) = Buffer::builder("b").workers(8).capacity(4000).build().unwrap();
    serve(rx);
    let overload = |items| poisson(items, ms(5), lognormal(ms(80), 0.5));
    let seen = play(&tx, overload(10_000)).await;
    let when = |s: &Snapshot| (s.uptime() + s.forecast().time_until_full().unwrap()).as_secs_f64();
    let full = seen.iter().find(|s| s.counts().delayed() > 0).unwrap().uptime().as_secs_f64();
    let foretold = median(&seen[2..12], when);
    assert!((foretold / full - 1.0).abs() < 0.1, "{foretold} against {full}");
}

#[tokio::test(start_paused = true)]
async fn every_policy_has_all_three_forecasts_and_a_score() {
    for index in 0..POLICIES {
        let (tx, rx) = Buffer::builder("b").workers(8).policy(policy(index)).build().unwrap();
        serve(rx);
        let snapshot =
            play(&tx, poisson(3000, ms(10), lognormal(ms(40), 0.4))).await.pop().unwrap();
        let forecast = snapshot.forecast();
        let observed = snapshot.latencies().system_time().quantile(0.5).unwrap();
        assert_near(forecast.corrected().unwrap().system_time_quantile(0.5), observed, 0.15);
        assert_near(forecast.textbook().unwrap().mean_system_time(), ms(41), 0.15);
        assert!(forecast.next_item().is_some(), "{snapshot}");
        assert!((forecast.score().coverage().unwrap().p90() - 0.9).abs() < 0.03, "{snapshot}");
    }
}
