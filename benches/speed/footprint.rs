//! Memory and processor time, as Linux accounts for them.

use std::time::Duration;

use pushpace::Buffer;

use crate::contest::Judge;
use crate::load::runtime;

const IDLE_BUFFERS: usize = 1000;
const IDLE_SPAN: Duration = Duration::from_secs(5);
/// Longer than the measurements take to fade, after which a buffer's timer sleeps.
const SETTLING: Duration = Duration::from_secs(70);

fn field(file: &str, index: usize) -> Option<f64> {
    std::fs::read_to_string(file).ok()?.split_whitespace().nth(index)?.parse().ok()
}

fn resident_kib() -> f64 {
    field("/proc/self/statm", 1).expect("Linux's /proc") * 4.0
}

fn thread_cpu_seconds() -> f64 {
    field("/proc/thread-self/schedstat", 0).expect("Linux's /proc") / 1e9
}

pub fn report(_: &Judge) {
    runtime(1).block_on(async {
        long_run().await;
        idle().await;
    });
}

async fn long_run() {
    let (tx, rx) = Buffer::builder("long").workers(8).build().expect("valid settings");
    tokio::spawn(rx.run(|_: u64| async {}));
    for tenth in 1..=10 {
        for item in 0..10_000_000 {
            tx.send(item).await.expect("an open buffer");
        }
        if [1, 5, 10].contains(&tenth) {
            println!("{:>3} million items, no scrape: {} KiB resident", tenth * 10, resident_kib());
        }
    }
}

async fn idle() {
    let mut senders = Vec::new();
    for _ in 0..IDLE_BUFFERS {
        let (tx, rx) = Buffer::builder("idle").workers(8).build().expect("valid settings");
        tokio::spawn(rx.run(|()| async {}));
        tx.send(()).await.expect("an open buffer");
        senders.push(tx);
    }
    for (pause, when) in [(Duration::from_secs(1), "just after use"), (SETTLING, "at rest")] {
        tokio::time::sleep(pause).await;
        let before = thread_cpu_seconds();
        tokio::time::sleep(IDLE_SPAN).await;
        let share = (thread_cpu_seconds() - before) / IDLE_SPAN.as_secs_f64() / IDLE_BUFFERS as f64;
        println!("an idle buffer {when}: {:.4}% of a core", share * 100.0);
    }
}
