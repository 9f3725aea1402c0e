//! What a process pays for thousands of buffers that have little to do, with no recorder installed.

use std::time::Duration;

use pushpace::Buffer;
use tokio::time::{Instant, interval, sleep};

use crate::load::{cpu_nanos, runtime};

const BUFFERS: u32 = 10_000;
const WARM_UP: Duration = Duration::from_secs(3);
const SPAN: Duration = Duration::from_secs(10);

pub fn report() {
    let cores = runtime(2).block_on(async {
        tokio::spawn(async {
            let buffer = |_| {
                let (tx, rx) = Buffer::builder("many").build().expect("valid settings");
                tokio::spawn(rx.run(|()| async {}));
                tx
            };
            let senders: Vec<_> = (0..BUFFERS).map(buffer).collect();
            let mut ticks = interval(Duration::from_secs(1) / BUFFERS);
            for tx in senders.iter().cycle() {
                ticks.tick().await;
                tx.send(()).await.expect("an open buffer");
            }
        });
        sleep(WARM_UP).await;
        let (start, before) = (Instant::now(), cpu_nanos());
        sleep(SPAN).await;
        (cpu_nanos() - before) / start.elapsed().as_nanos() as f64
    });
    println!("{BUFFERS} buffers at an item a second each: {cores:.2} cores");
}
