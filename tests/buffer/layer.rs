//! The tower layer.

use std::time::Duration;

use pushpace::policy::{Reject, Shed};
use pushpace::tower::CallError;
use pushpace::{Buffer, Outcome};
use tokio::time::{sleep, timeout};
use tower::{Layer, ServiceExt, service_fn};

use crate::support::*;

async fn work(service: Duration) -> Result<Duration, &'static str> {
    sleep(service).await;
    if service.is_zero() { Err("empty") } else { Ok(service) }
}

#[tokio::test(start_paused = true)]
async fn an_overload_is_typed_and_carries_the_hint() {
    let layer = Buffer::builder("api").capacity(1).policy(Reject::new()).layer().unwrap();
    let call = |service| layer.layer(service_fn(work)).oneshot(service);
    assert_eq!(call(ms(100)).await, Ok(ms(100)));
    assert_eq!(call(ms(0)).await, Err(CallError::Inner("empty")));
    let (first, second, third) = tokio::join!(call(ms(100)), call(ms(100)), call(ms(100)));
    assert!(first.is_ok() && second.is_ok());
    let Err(CallError::Overloaded(overloaded)) = third else { panic!("{third:?}") };
    assert_eq!(overloaded.to_string(), "buffer \"api\" is overloaded; retry after 200ms");
    assert_eq!(layer.monitor().snapshot().counts().handled_with(Outcome::Failed), 1);

    layer.controller().close();
    assert!(matches!(call(ms(1)).await, Err(CallError::Overloaded(error)) if error.is_closed()));
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_has_gone_frees_its_place_and_its_slot() {
    let layer = Buffer::builder("api").capacity(1).policy(Reject::new()).layer().unwrap();
    let call = |service| layer.layer(service_fn(work)).oneshot(service);
    let running = tokio::spawn(call(secs(100)));
    sleep(ms(1)).await;
    assert!(timeout(ms(10), call(ms(1))).await.is_err());
    assert_eq!(layer.monitor().waiting(), 0);
    running.abort();
    assert_eq!(timeout(ms(2), call(ms(1))).await, Ok(Ok(ms(1))));
    let counts = layer.monitor().snapshot().counts().clone();
    assert_eq!((counts.handed_back(), counts.handled_with(Outcome::Abandoned)), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_shed_from_the_queue_fails_in_time() {
    let layer = Buffer::builder("api").policy(Shed::new(ms(200))).layer().unwrap();
    let call = |service| layer.layer(service_fn(work)).oneshot(service);
    tokio::spawn(call(secs(100)));
    sleep(ms(1)).await;
    assert!(matches!(timeout(ms(200), call(ms(1))).await, Ok(Err(CallError::Overloaded(_)))));
}

#[test]
fn a_layer_outlives_its_first_runtime() {
    let layer = Buffer::builder("api").layer().unwrap();
    for _ in 0..2 {
        let call = layer.layer(service_fn(work)).oneshot(ms(1));
        paused(async { assert_eq!(call.await, Ok(ms(1))) });
    }
}

#[test]
fn a_waiting_call_goes_on_when_the_first_runtime_shuts_down() {
    let layer = Buffer::builder("api").layer().unwrap();
    let call = |service| layer.layer(service_fn(work)).oneshot(service);
    let first = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    assert_eq!(first.block_on(call(ms(0))), Err(CallError::Inner("empty")));
    paused(async {
        let waiting = tokio::spawn(call(ms(1)));
        sleep(ms(10)).await;
        first.shutdown_background();
        assert_eq!(timeout(secs(1), waiting).await.unwrap().unwrap(), Ok(ms(1)));
    });
}

#[test]
fn a_call_needs_no_task_of_the_layers_own() {
    let layer = Buffer::builder("api").layer().unwrap();
    let echo = layer.layer(service_fn(|n: u8| async move { Ok::<_, ()>(n) }));
    assert_eq!(futures::executor::block_on(echo.oneshot(7)), Ok(7));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_can_never_fit_gets_no_retry_hint() {
    let builder = Buffer::builder("api").weight(|it: &Duration| it.as_millis() as usize);
    let layer = builder.weight_capacity(100).layer().unwrap();
    let call = |service| layer.layer(service_fn(work)).oneshot(service);
    call(ms(100)).await.unwrap();
    let Err(CallError::Overloaded(error)) = call(ms(101)).await else { panic!() };
    assert_eq!((error.retry_after(), error.is_closed()), (None, false));
}

#[tokio::test(start_paused = true)]
async fn callers_that_leave_in_any_order_take_out_their_own_requests() {
    let layer = Buffer::builder("api").layer().unwrap();
    let call = |millis| tokio::spawn(layer.layer(service_fn(work)).oneshot(ms(millis)));
    let calls: Vec<_> = (10..20).map(call).collect();
    sleep(ms(1)).await;
    [7, 2, 9].into_iter().for_each(|index| calls[index].abort());
    let served = futures::future::join_all(calls).await.into_iter().flatten().flatten();
    assert_eq!(served.map(|it| it.as_millis()).collect::<Vec<_>>(), [10, 11, 13, 14, 15, 16, 18]);
    assert_eq!(layer.monitor().snapshot().counts().handed_back(), 3);
}
