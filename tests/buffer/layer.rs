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
fn a_call_on_a_runtime_that_has_shut_down_fails_at_once() {
    let layer = Buffer::builder("api").layer().unwrap();
    let gone = tokio::runtime::Runtime::new().unwrap().handle().clone();
    let result = gone.block_on(layer.layer(service_fn(work)).oneshot(ms(1)));
    assert!(matches!(result, Err(CallError::Overloaded(error)) if error.is_closed()));
}
