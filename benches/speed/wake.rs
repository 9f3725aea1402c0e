//! The time from a send to the start of its handler, in an idle buffer.

use std::time::{Duration, Instant};

use pushpace::Buffer;
use tokio::sync::mpsc;

use crate::contest::{Judge, quantile};
use crate::load::runtime;

const SAMPLES: usize = 400;
const WORKERS: usize = 8;

type Delays = mpsc::UnboundedSender<Duration>;

/// Sends one item at a time, with a pause in which the threads go to sleep.
async fn trickle(send: impl AsyncFn(Instant)) {
    for _ in 0..SAMPLES {
        tokio::time::sleep(Duration::from_millis(1)).await;
        send(Instant::now()).await;
    }
}

async fn ours(delays: Delays) {
    let (tx, rx) = Buffer::builder("wake").workers(WORKERS).build().expect("valid settings");
    tokio::spawn(rx.run(move |sent: Instant| std::future::ready(delays.send(sent.elapsed()))));
    trickle(async move |now| _ = tx.send(now).await).await;
}

async fn spawned(delays: Delays) {
    let (tx, mut rx) = mpsc::channel::<Instant>(1024);
    let slots = std::sync::Arc::new(tokio::sync::Semaphore::new(WORKERS));
    tokio::spawn(async move {
        while let Some(sent) = rx.recv().await {
            let (slot, delays) = (slots.clone().acquire_owned().await, delays.clone());
            tokio::spawn(async move { drop((delays.send(sent.elapsed()), slot)) });
        }
    });
    trickle(async move |now| _ = tx.send(now).await).await;
}

async fn bare(delays: Delays) {
    let (tx, rx) = async_channel::bounded::<Instant>(1024);
    for (rx, delays) in vec![(rx, delays); WORKERS] {
        tokio::spawn(async move {
            while let Ok(sent) = rx.recv().await {
                delays.send(sent.elapsed()).ok();
            }
        });
    }
    trickle(async move |now| _ = tx.send(now).await).await;
}

fn measure<F>(threads: usize, contender: fn(Delays) -> F, micros: &mut Vec<f64>)
where
    F: Future<Output = ()> + Send + 'static,
{
    let (runtime, (delays, mut measured)) = (runtime(threads), mpsc::unbounded_channel());
    runtime.block_on(async {
        tokio::spawn(contender(delays)).await.expect("no panic");
        while let Some(delay) = measured.recv().await {
            micros.push(delay.as_secs_f64() * 1e6);
        }
    });
}

pub fn report(judge: &Judge) {
    for threads in [1, 2] {
        let [mut a, mut b, mut c] = [const { Vec::new() }; 3];
        for _ in 0..judge.rounds {
            measure(threads, ours, &mut a);
            measure(threads, spawned, &mut b);
            measure(threads, bare, &mut c);
        }
        for (name, mut micros) in [("block", a), ("semaphore", b), ("async-channel", c)] {
            let [p50, p99] = [0.5, 0.99].map(|share| quantile(&mut micros, share));
            println!("{threads}t {name:<14} p50 {p50:>5.1} µs  p99 {p99:>5.1} µs");
        }
    }
}
