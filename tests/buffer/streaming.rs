//! The `streaming` example: slots that last as long as a body, and the probes.

#[path = "../../examples/streaming/app.rs"]
mod app;
#[path = "../../examples/streaming/slots.rs"]
mod slots;

use axum::body::{Body, to_bytes};
use axum::{Router, http::Request, response::Response};
use futures::future::join_all;
use pushpace::Outcome;
use tokio::time::{Instant, sleep};
use tower::ServiceExt;

use crate::support::*;
use app::{DOWNLOADS, ROW_TIME, ROWS};

async fn open(app: &Router, path: &str) -> Response {
    app.clone().oneshot(Request::get(path).body(Body::empty()).unwrap()).await.unwrap()
}

async fn fetch(app: &Router, path: &str) -> (u16, String) {
    let response = open(app, path).await;
    let status = response.status().as_u16();
    let body = to_bytes(response.into_body(), usize::MAX).await.unwrap();
    (status, String::from_utf8(body.into()).unwrap())
}

async fn live_and_ready(app: &Router) -> (u16, u16) {
    (fetch(app, "/livez").await.0, fetch(app, "/readyz").await.0)
}

#[tokio::test(start_paused = true)]
async fn a_download_holds_its_slot_until_its_last_row() {
    let (app, controller) = app::new().unwrap();
    let start = Instant::now();
    let answers = join_all((0..=DOWNLOADS).map(|_| fetch(&app, "/report"))).await;
    assert!(answers.iter().all(|(status, body)| *status == 200 && body.ends_with("row 10\n")));
    assert_near(start.elapsed(), 2 * ROWS * ROW_TIME, 0.01);
    let snapshot = controller.monitor().snapshot();
    assert_eq!(snapshot.counts().handled_with(Outcome::Ok), DOWNLOADS as u64 + 1);
    assert_near(snapshot.latencies().service_time().mean(), ROWS * ROW_TIME, 0.01);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_leaves_frees_its_slot_and_a_head_request_is_not_abandoned() {
    let (app, controller) = app::new().unwrap();
    let response = open(&app, "/report").await;
    assert_eq!(controller.monitor().snapshot().counts().running(), 1);
    drop(response);
    app.oneshot(Request::head("/report").body(Body::empty()).unwrap()).await.unwrap();
    let snapshot = controller.monitor().snapshot();
    let ended = [Outcome::Abandoned, Outcome::Ok].map(|it| snapshot.counts().handled_with(it));
    assert_eq!((ended, snapshot.counts().running()), ([1, 1], 0));
}

#[tokio::test(start_paused = true)]
async fn overload_sheds_downloads_and_passes_both_probes() {
    let (app, _) = app::new().unwrap();
    let probes = async {
        sleep(ms(500)).await;
        let start = Instant::now();
        (live_and_ready(&app).await, start.elapsed())
    };
    let (answers, probes) =
        tokio::join!(join_all((0..100).map(|_| fetch(&app, "/report"))), probes);
    assert_eq!(probes, ((200, 200), ms(0)));
    let count = |status| answers.iter().filter(|answer| answer.0 == status).count();
    assert!((DOWNLOADS..=10 * DOWNLOADS).contains(&count(200)), "{answers:?}");
    assert_eq!(count(200) + count(503), 100);
}

#[tokio::test(start_paused = true)]
async fn a_hang_fails_readiness_and_not_liveness_since_it_has_no_timeout() {
    let (app, _) = app::new().unwrap();
    let _never_read = join_all((0..DOWNLOADS).map(|_| open(&app, "/report"))).await;
    sleep(secs(45)).await;
    assert_eq!(live_and_ready(&app).await, (200, 503));
    sleep(secs(45)).await;
    assert_eq!(live_and_ready(&app).await, (200, 503));
    assert!(fetch(&app, "/readyz").await.1.starts_with("stalled: "));
}

#[tokio::test(start_paused = true)]
async fn a_draining_service_is_live_but_not_ready() {
    let (app, controller) = app::new().unwrap();
    let running = open(&app, "/report").await;
    controller.close();
    assert_eq!(live_and_ready(&app).await, (200, 503));
    assert_eq!(fetch(&app, "/report").await.0, 503);
    assert!(to_bytes(running.into_body(), usize::MAX).await.unwrap().ends_with(b"row 10\n"));
}
