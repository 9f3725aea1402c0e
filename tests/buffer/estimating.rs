//! Measurements, states and control under awkward loads.

use std::time::Duration;

use pushpace::forecast::Health;
use pushpace::policy::{Pace, Shed};
use pushpace::{Buffer, Discipline};
use tokio::time::{Instant, advance, sleep, sleep_until};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_steady_load_is_measured_exactly() {
    let (tx, rx) = Buffer::builder("b").workers(40).target(secs(3)).build().unwrap();
    serve(rx);
    send_steadily(&tx, 600, ms(100), secs(2)).await;
    let snapshot = tx.monitor().snapshot();
    let (load, forecast) = (snapshot.load(), snapshot.forecast());
    assert_eq!(load.mean_service_time(), Some(secs(2)));
    let figures = [
        load.offered_rate() / 10.0,
        load.throughput() / 10.0,
        load.utilisation() * 2.0,
        forecast.headroom().unwrap() * 2.0,
    ];
    assert!(figures.iter().all(|ratio| (ratio - 1.0).abs() < 0.03), "{snapshot}");
    assert!(load.arrival_scv().unwrap() < 1e-6 && load.service_scv().unwrap() < 1e-3);
    assert_near(forecast.corrected().unwrap().system_time_quantile(0.99), secs(2), 0.03);
    assert_near(forecast.textbook().unwrap().system_time_quantile(0.99), ms(9210), 0.01);
    assert!(
        !forecast.fit().service().unwrap().fits() && !forecast.fit().arrivals().unwrap().fits()
    );
    assert!((forecast.fit().littles_law_ratio().unwrap() - 1.0).abs() < 0.05);
    assert_eq!((snapshot.health(), forecast.workers_needed()), (Health::Healthy, Some(22)));
}

#[tokio::test(start_paused = true)]
async fn slow_timeouts_keep_the_limit_low_and_show_as_failures() {
    let builder = Buffer::builder("b")
        .workers(4)
        .policy(Pace::new().target(ms(250)))
        .handler_timeout(secs(5));
    let (tx, rx) = builder.build().unwrap();
    serve(rx);
    send_steadily(&tx, 2000, ms(3), ms(10)).await;
    send_steadily(&tx, 100, ms(3), Duration::MAX).await;
    let snapshot = tx.monitor().snapshot();
    assert_eq!(
        (snapshot.health(), snapshot.window(), snapshot.counts().running()),
        (Health::CircuitOpen, 4, 1)
    );
    assert_eq!(snapshot.forecast().is_target_reachable(), Some(false));
}

#[tokio::test(start_paused = true)]
async fn a_hang_shows_without_a_single_completion() {
    let (tx, rx) = Buffer::builder("b").workers(4).target(ms(250)).build().unwrap();
    serve(rx);
    send_steadily(&tx, 500, ms(5), ms(10)).await;
    fill(&tx, [Duration::MAX; 10]);
    sleep(secs(10)).await;
    let early = tx.monitor().predict().unwrap().p50();
    sleep(secs(50)).await;
    let snapshot = tx.monitor().snapshot();
    assert!(early > secs(5) && snapshot.forecast().next_item().unwrap().p50() > 4 * early);
    assert_eq!((snapshot.health(), snapshot.load().utilisation()), (Health::Stalled, 1.0));
    assert_eq!(
        (snapshot.oldest_wait(), snapshot.forecast().is_target_reachable()),
        (Some(secs(60)), Some(false))
    );
}

#[tokio::test(start_paused = true)]
async fn under_steady_double_load_the_limit_stays_in_a_narrow_band() {
    let (tx, rx) = Buffer::builder("b").workers(100).policy(Shed::new(secs(1))).build().unwrap();
    serve(rx);
    let mut windows = Vec::new();
    for _ in 0..100 {
        // A hundred completions come at each instant.
        fill(&tx, [ms(200); 200]);
        sleep(ms(200)).await;
        windows.push(tx.monitor().window());
    }
    let settled = &windows[10..];
    assert!(
        settled.iter().max().unwrap() * 10 <= settled.iter().min().unwrap() * 11,
        "{windows:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_cold_start_neither_sheds_a_healthy_burst_nor_swallows_a_backlog() {
    let cold = || Buffer::builder("b").workers(8).capacity(usize::MAX);
    let (tx, rx, discards) = build(cold().policy(Shed::new(ms(250))));
    serve(rx);
    fill(&tx, [ms(10); 120]);
    assert_eq!(tx.monitor().health(), Health::WarmingUp);
    sleep(secs(1)).await;
    assert_eq!(discards.len(), 0);

    let (tx, _rx) = cold().policy(Shed::new(ms(250))).build().unwrap();
    fill(&tx, (0..1_000_000).map(|_| ms(10)));
    assert!(tx.monitor().waiting() < 2000);

    let (tx, _rx) = cold().policy(Pace::new().target(ms(250))).build().unwrap();
    assert_eq!((0..1000).filter(|_| tx.try_send(ms(10)).is_ok()).count(), 10);

    let (tx, _rx) =
        cold().policy(Shed::new(secs(1))).expected_service_time(ms(100)).build().unwrap();
    assert!((50..100).contains(&tx.monitor().window()) && tx.monitor().predict().is_some());
}

#[tokio::test(start_paused = true)]
async fn fast_failures_are_not_taken_for_capacity() {
    let (tx, rx) = Buffer::builder("b").workers(4).policy(Shed::new(ms(250))).build().unwrap();
    tokio::spawn(rx.run(|service: Duration| async move {
        if service.is_zero() {
            return Err("down");
        }
        sleep(service).await;
        Ok(())
    }));
    send_steadily(&tx, 2000, ms(5), ms(50)).await;
    send_steadily(&tx, 6000, ms(5), Duration::ZERO).await;
    assert_eq!(tx.monitor().snapshot().load().mean_service_time(), Some(ms(50)));
    send_steadily(&tx, 2000, ms(5), ms(50)).await;
    assert!(tx.monitor().snapshot().latencies().system_time().max() <= Some(ms(250)));
}

#[tokio::test(start_paused = true)]
async fn a_stall_and_then_a_thousand_items_at_once_leave_estimates_finite() {
    let (tx, rx) = Buffer::builder("b").workers(8).build().unwrap();
    serve(rx);
    send_steadily(&tx, 1000, ms(2), ms(1)).await;
    advance(secs(2)).await;
    fill(&tx, [ms(1); 1000]);
    sleep(ms(200)).await;
    let snapshot = tx.monitor().snapshot();
    assert!((250.0..1000.0).contains(&snapshot.load().offered_rate()), "{snapshot}");
    assert!(snapshot.load().arrival_scv().unwrap().is_finite());
}

#[tokio::test(start_paused = true)]
async fn an_hour_at_half_load_refuses_nothing() {
    let builder = Buffer::builder("b").auto_workers(1..=8).policy(Shed::new(secs(2)));
    let (tx, rx, discards) = build(builder);
    serve(rx);
    send_steadily(&tx, 36_000, ms(100), ms(400)).await;
    assert_eq!((discards.len(), tx.monitor().snapshot().workers()), (0, 5));
}

#[tokio::test(start_paused = true)]
async fn no_fifo_formula_is_applied_to_another_order() {
    let (tx, rx) = Buffer::builder("b").discipline(Discipline::Lifo).build().unwrap();
    serve(rx);
    send_steadily(&tx, 200, ms(20), ms(10)).await;
    let snapshot = tx.monitor().snapshot();
    assert!(snapshot.forecast().next_item().is_none());
    assert!(snapshot.forecast().textbook().unwrap().system_time_quantile(0.99).is_none());
}

#[tokio::test(start_paused = true)]
async fn rates_fall_to_zero_in_a_silence() {
    let (tx, rx) = Buffer::builder("b").workers(4).build().unwrap();
    serve(rx);
    send_steadily(&tx, 500, ms(3), ms(10)).await;
    sleep(secs(60)).await;
    let load = tx.monitor().snapshot().load().clone();
    assert_eq!([load.offered_rate(), load.throughput(), load.utilisation()], [0.0; 3]);
}

#[tokio::test(start_paused = true)]
async fn near_saturation_comes_before_the_first_delay() {
    let (tx, rx) = Buffer::builder("b").workers(10).capacity(200).build().unwrap();
    serve(rx);
    send_steadily(&tx, 400, ms(20), ms(100)).await;
    assert_eq!(tx.monitor().health(), Health::Healthy);
    send_steadily(&tx, 500, ms(8), ms(100)).await;
    let snapshot = tx.monitor().snapshot();
    assert_eq!((snapshot.health(), snapshot.counts().delayed()), (Health::NearSaturation, 0));
    assert_near(snapshot.forecast().time_until_full(), secs(4), 0.15);
}

#[tokio::test(start_paused = true)]
async fn origin_times_uncover_the_demand_that_back_pressure_hides() {
    for has_origins in [false, true] {
        let builder = Buffer::builder("b").workers(4).capacity(8);
        let (tx, rx) =
            builder.origin(move |born: &Instant| has_origins.then_some(*born)).build().unwrap();
        tokio::spawn(rx.run(|_| sleep(ms(120))));
        let start = Instant::now();
        for index in 0..1000 {
            sleep_until(start + ms(10) * index).await;
            tx.send(start + ms(10) * index).await.unwrap();
        }
        let snapshot = tx.monitor().snapshot();
        let forecast = snapshot.forecast();
        assert_eq!(
            (snapshot.health(), forecast.is_demand_censored()),
            (Health::Saturated, !has_origins)
        );
        let expected = if has_origins { 100.0 } else { 33.3 };
        assert!((forecast.demand_rate() / expected - 1.0).abs() < 0.1, "{snapshot}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_source_that_must_be_polled_is_paused_and_resumed() {
    let (tx, rx) = Buffer::builder("b").capacity(100).build().unwrap();
    serve(rx);
    let (mut flow, mut pauses) = (tx.monitor().flow(10, 50).unwrap(), Vec::new());
    fill(&tx, [secs(30)]);
    for _ in 0..40 {
        pauses.push(flow.should_pause());
        if !flow.should_pause() {
            fill(&tx, [ms(50); 10]);
        }
        sleep(secs(1)).await;
    }
    assert_eq!(pauses.iter().position(|paused| *paused), Some(5));
    assert_eq!(pauses.iter().rposition(|paused| *paused), Some(31));
    assert!(tx.monitor().flow(5, 5).is_err());
}

#[tokio::test(start_paused = true)]
async fn the_window_can_be_watched() {
    let (tx, _rx) = Buffer::builder::<()>("b").capacity(9).build().unwrap();
    let monitor = tx.monitor();
    let watching = tokio::spawn(async move {
        (monitor.window_changed(10).await, monitor.window_changed(21).await)
    });
    sleep(ms(1)).await;
    tx.controller().set_capacity(20).unwrap();
    sleep(ms(1)).await;
    drop(tx);
    assert_eq!(watching.await.unwrap(), (Some(21), None));
}

#[tokio::test(start_paused = true)]
async fn lifetime_latencies_outlast_a_rest() {
    let (tx, rx) = Buffer::builder("b").workers(1000).build().unwrap();
    serve(rx);
    for (count, service) in [(900, ms(10)), (100, ms(700))] {
        send_steadily(&tx, count, ms(1), service).await;
        sleep(secs(600)).await;
    }
    let snapshot = tx.monitor().snapshot();
    let service = snapshot.latencies().service_time();
    assert_eq!([ms(20), ms(800)].map(|limit| service.count_at_most(limit)), [900, 1000]);
    assert_near(service.quantile(0.91), ms(700), 0.02);
}
