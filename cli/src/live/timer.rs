//! Sleeps that are finer than tokio's millisecond, which would distort sped-up service times.

use std::collections::BTreeMap;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

type Alarm = (Instant, oneshot::Sender<()>);

/// A handle to a thread that ends when the last clone is dropped.
#[derive(Clone, Debug)]
pub(super) struct Timer(mpsc::Sender<Alarm>);

impl Timer {
    pub(super) fn start() -> Self {
        let (alarms, requests) = mpsc::channel();
        thread::spawn(move || ring(&requests));
        Self(alarms)
    }

    pub(super) async fn sleep_until(&self, deadline: Instant) {
        let (alarm, rung) = oneshot::channel();
        if deadline > Instant::now() && self.0.send((deadline, alarm)).is_ok() {
            rung.await.ok();
        }
    }

    pub(super) async fn sleep(&self, time: Duration) {
        self.sleep_until(Instant::now() + time).await;
    }
}

fn ring(requests: &mpsc::Receiver<Alarm>) {
    let mut alarms = BTreeMap::<(Instant, u64), oneshot::Sender<()>>::new();
    for serial in 0.. {
        let now = Instant::now();
        while let Some(due) = alarms.first_entry().filter(|first| first.key().0 <= now) {
            due.remove().send(()).ok();
        }
        let wait = alarms.first_key_value().map_or(Duration::MAX, |((next, _), _)| *next - now);
        match requests.recv_timeout(wait) {
            Ok((deadline, alarm)) => drop(alarms.insert((deadline, serial), alarm)),
            Err(mpsc::RecvTimeoutError::Timeout) => {}
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
        }
    }
}
