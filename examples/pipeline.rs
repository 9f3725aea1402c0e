//! Two buffers in series. The second is the bottleneck, and its back-pressure reaches the source
//! through the first, whose workers wait in `send`.
//!
//!     cargo run --example pipeline

use std::time::Duration;

use futures::{StreamExt, stream};
use pushpace::{Buffer, policy::Pace};
use tokio::time::{Instant, sleep};

struct Event {
    born: Instant,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (to_store, store) = Buffer::builder("store")
        .workers(4)
        .policy(Pace::new())
        // So that this buffer's end-to-end time covers the whole pipeline.
        .origin(|event: &Event| event.born)
        .build()?;
    let storing = tokio::spawn(store.run(|_| sleep(Duration::from_millis(20))));

    let events = stream::iter(0..600).map(|_| Event { born: Instant::now() });
    let parsed = Buffer::builder("parse")
        .workers(4)
        .policy(Pace::new())
        .consume(events, move |event| {
            let to_store = to_store.clone();
            async move {
                sleep(Duration::from_millis(2)).await;
                to_store.send(event).await.map(drop)
            }
        })
        .await?;

    println!("{parsed}\n\n{}", storing.await??);
    Ok(())
}
