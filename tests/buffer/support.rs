//! What the tests share.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use pushpace::policy::*;
use pushpace::{Builder, Counts, DiscardReason, Receiver, Report, Sender};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until};

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub const POLICIES: usize = 9;

pub fn policy(index: usize) -> Box<dyn Policy> {
    match index % POLICIES {
        0 => Box::new(Block::new()),
        1 => Box::new(Reject::new()),
        2 => Box::new(DropIncoming::new()),
        3 => Box::new(DropOldest::new()),
        4 => Box::new(Fail::new()),
        5 => Box::new(DelayInputRate::new()),
        6 => Box::new(Pace::new().target(ms(250))),
        7 => Box::new(Shed::new(ms(250))),
        _ => Box::new(CoDel::new()),
    }
}

/// A list that hooks and handlers add to.
pub struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T> Log<T> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    pub fn push(&self, entry: T) {
        self.0.lock().push(entry);
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock())
    }

    pub fn len(&self) -> usize {
        self.0.lock().len()
    }
}

impl<T> Clone for Log<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

pub type Discards<T> = Log<(T, DiscardReason)>;

pub fn build<T: Send + 'static>(builder: Builder<T>) -> (Sender<T>, Receiver<T>, Discards<T>) {
    let discards = Log::new();
    let log = discards.clone();
    let (tx, rx) =
        builder.on_discard(move |item, reason| log.push((item, reason))).build().unwrap();
    (tx, rx, discards)
}

pub fn fill<T>(tx: &Sender<T>, items: impl IntoIterator<Item = T>) {
    items.into_iter().for_each(|item| _ = tx.try_send(item).unwrap());
}

pub fn drain<T>(rx: &Receiver<T>) -> Vec<T> {
    std::iter::from_fn(|| rx.try_recv().map(|guard| guard.into_inner())).collect()
}

pub fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    future.poll_unpin(&mut Context::from_waker(Waker::noop()))
}

/// Runs items that are their own service times.
pub fn serve(rx: Receiver<Duration>) -> JoinHandle<Result<Report, pushpace::Error>> {
    tokio::spawn(rx.run(sleep))
}

/// Sends `count` items on a schedule, one every `gap`, whatever becomes of them.
pub async fn send_steadily(tx: &Sender<Duration>, count: u32, gap: Duration, service: Duration) {
    let start = Instant::now();
    for index in 1..=count {
        sleep_until(start + gap * index).await;
        tx.send(service).await.ok();
    }
}

#[track_caller]
pub fn assert_adds_up(counts: &Counts) {
    let inside = counts.upstream() + counts.waiting() + counts.running();
    let ended = counts.handled() + counts.returned() + counts.discarded() + counts.handed_back();
    assert_eq!(counts.offered(), inside + ended, "{counts}");
}

#[track_caller]
pub fn assert_near(actual: impl Into<Option<Duration>>, expected: Duration, share: f64) {
    let actual = actual.into().unwrap();
    assert!(actual.abs_diff(expected) <= expected.mul_f64(share), "{actual:?} is not {expected:?}");
}

pub fn paused(test: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(test);
}
