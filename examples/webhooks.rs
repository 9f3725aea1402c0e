//! Sends each customer's webhooks in order, while some customers' endpoints are dead, hang or are
//! slow. The endpoints are pretend ones and the clock is paused, so it needs no server and no wait.
//!
//!     cargo run --example webhooks

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pushpace::{Buffer, HandlerError, pull::MemorySource};
use tokio::time::{Instant, sleep, sleep_until};

const CUSTOMERS: u32 = 100;
const HOOKS_EACH: u32 = 50;
const TROUBLE_LASTS: Duration = Duration::from_secs(300);

const DEAD: u32 = 1;
const HANGING: u32 = 2;
const SLOW: u32 = 3;
const MALFORMED: Hook = Hook { customer: 4, number: 7 };

#[derive(Clone, Copy, Debug, PartialEq)]
struct Hook {
    customer: u32,
    number: u32,
}

/// The customers' side, which notes each hook that it accepts, and when.
struct Endpoints {
    start: Instant,
    accepted: Mutex<Vec<(Hook, Duration)>>,
}

impl Endpoints {
    /// Stands in for an HTTP client. It gives the status, and the `Retry-After` header.
    async fn post(&self, hook: Hook) -> io::Result<(u16, Option<Duration>)> {
        let is_troubled = self.start.elapsed() < TROUBLE_LASTS;
        match hook.customer {
            DEAD if is_troubled => return Err(io::ErrorKind::ConnectionRefused.into()),
            HANGING if is_troubled => sleep_until(self.start + TROUBLE_LASTS).await,
            SLOW => sleep(Duration::from_secs(5)).await,
            _ => sleep(Duration::from_millis(50)).await,
        }
        if hook == MALFORMED {
            return Ok((422, None));
        }
        self.accepted.lock().unwrap().push((hook, self.start.elapsed()));
        Ok((200, None))
    }
}

async fn deliver(endpoints: Arc<Endpoints>, hook: Hook) -> Result<(), HandlerError> {
    let (status, retry_after) = endpoints.post(hook).await.map_err(HandlerError::unavailable)?;
    let reason = format!("status {status}");
    let error = match status {
        200..300 => return Ok(()),
        400 | 413 | 415 | 422 => HandlerError::permanent(reason),
        429 => HandlerError::throttled(reason),
        503 => HandlerError::unavailable(reason),
        // A 500 may come from one payload as well as from an outage.
        _ => reason.into(),
    };
    Err(match retry_after {
        Some(wait) => error.retry_after(wait),
        None => error,
    })
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), pushpace::Error> {
    let hooks = (0..CUSTOMERS * HOOKS_EACH)
        .map(|n| Hook { customer: n % CUSTOMERS, number: n / CUSTOMERS });
    let queue = MemorySource::from_iter(hooks);
    let endpoints = Arc::new(Endpoints { start: Instant::now(), accepted: Mutex::default() });

    let client = Arc::clone(&endpoints);
    Buffer::builder("webhooks")
        .workers(64)
        .tenant(|hook: &Hook| hook.customer)
        .key(|hook| hook.customer)
        .handler_timeout(Duration::from_secs(10))
        .pull(queue.clone())?
        .run_until(queue.drained(), move |hook| deliver(Arc::clone(&client), hook))
        .await?;

    let accepted = endpoints.accepted.lock().unwrap();
    let of = |customer| accepted.iter().filter(move |(hook, _)| hook.customer == customer);
    for (name, customer) in [("healthy", 0), ("dead", DEAD), ("hanging", HANGING), ("slow", SLOW)] {
        let last = of(customer).map(|&(_, time)| time).max().unwrap_or_default();
        println!("{name:<8} {} hooks, the last after {last:.1?}", of(customer).count());
    }
    println!("dead letters: {:?}", queue.dead_letters());
    assert!((0..CUSTOMERS).all(|customer| of(customer).map(|(hook, _)| hook.number).is_sorted()));
    assert_eq!(queue.dead_letters(), [MALFORMED]);
    Ok(())
}
