//! The tower layer in front of a service that goes down.

use pushpace::tower::CallError;
use pushpace::{Buffer, CircuitBreaker, HandlerError};
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceExt, service_fn};

use crate::rig::{ms, secs};

/// A request comes every 10 ms for a minute, and the service is down from 1 s to 40 s.
async fn refuses_at_once_while_down<E: 'static + Send>(
    builder: pushpace::Builder<()>,
    error: fn() -> E,
) {
    let (layer, start) = (builder.workers(4).layer().unwrap(), Instant::now());
    let service = layer.layer(service_fn(move |()| async move {
        sleep(ms(2)).await;
        if (secs(1)..secs(40)).contains(&start.elapsed()) { Err(error()) } else { Ok(()) }
    }));
    let (mut reached, mut last_refusal) = (0, secs(0));
    while start.elapsed() < secs(60) {
        let sent = Instant::now();
        match service.clone().oneshot(()).await {
            Ok(()) => {}
            Err(CallError::Overloaded(refusal)) => {
                assert_eq!(sent.elapsed(), secs(0));
                assert!(
                    refusal.retry_after().is_some_and(|hint| !hint.is_zero() && hint <= secs(4))
                );
                last_refusal = start.elapsed();
            }
            Err(_) => reached += 1,
        }
        sleep(ms(10)).await;
    }
    assert!((10..70).contains(&reached), "{reached}");
    assert!((secs(39)..secs(44)).contains(&last_refusal), "{last_refusal:?}");
}

#[tokio::test(start_paused = true)]
async fn an_open_breaker_refuses_at_once_with_a_hint() {
    let builder = Buffer::builder("api").circuit_breaker(CircuitBreaker::new());
    refuses_at_once_while_down(builder, || "refused").await;
}

#[tokio::test(start_paused = true)]
async fn so_does_a_service_that_says_it_is_unavailable() {
    refuses_at_once_while_down(Buffer::builder("api"), || HandlerError::unavailable("down")).await;
}
