//! A pacer written outside the crate, on timers that tick at 1 ms.

use std::time::Duration;

use pushpace::policy::{Configuring, Context, Policy, Ticked};
use pushpace::{Buffer, ConfigError, Sender};
use tokio::time::{sleep, timeout};

use crate::support::*;

struct Pacer(f64);

impl Policy for Pacer {
    fn name(&self) -> &str {
        "pacer"
    }

    fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        cx.set_spacing(Duration::from_secs_f64(1.0 / self.0));
        Ok(())
    }

    /// Retunes by a hair, every 100 ms.
    fn on_tick(&mut self, cx: &mut Context<'_, Ticked>) {
        let hair = Duration::from_nanos(cx.now().as_millis() as u64 / 100 % 2);
        cx.set_spacing(Duration::from_secs_f64(1.0 / self.0) + hair);
    }
}

fn paced(rate: f64) -> Sender<()> {
    let (tx, rx) = Buffer::builder("b").workers(8).policy(Pacer(rate)).build().unwrap();
    tokio::spawn(rx.run(|()| async {}));
    tx
}

fn flood(tx: &Sender<()>, senders: usize) {
    for tx in vec![tx.clone(); senders] {
        tokio::spawn(async move { while tx.send(()).await.is_ok() {} });
    }
}

fn admitted(tx: &Sender<()>) -> u64 {
    tx.monitor().snapshot().counts().admitted()
}

#[tokio::test(start_paused = true)]
async fn the_achieved_rate_is_within_two_percent() {
    for (rate, seconds, senders) in
        [(0.5, 400, 1), (1500.0, 4, 1), (1500.0, 4, 100), (50_000.0, 1, 1), (50_000.0, 1, 10)]
    {
        let tx = paced(rate);
        flood(&tx, senders);
        sleep(secs(seconds)).await;
        let achieved = admitted(&tx) as f64 / seconds as f64;
        assert!((achieved / rate - 1.0).abs() < 0.02, "{achieved} for {rate} from {senders}");
        tx.controller().close();
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_pause_saves_up_no_burst() {
    let tx = paced(10.0);
    tx.send(()).await.unwrap();
    sleep(secs(3600)).await;
    flood(&tx, 100);
    sleep(ms(450)).await;
    assert_eq!(admitted(&tx), 1 + 5);
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_wait_leaves_no_debt() {
    let tx = paced(1.0);
    tx.send(()).await.unwrap();
    for _ in 0..50 {
        assert!(timeout(ms(10), tx.send(())).await.is_err());
    }
    timeout(ms(502), tx.send(())).await.unwrap().unwrap();
}

#[test]
fn a_spacing_hangs_nobody_without_a_runtime() {
    let (tx, rx) = Buffer::builder("b").policy(Pacer(2000.0)).build().unwrap();
    (0..5).for_each(|item| _ = tx.blocking_send(item).unwrap());
    (5..10).for_each(|item| _ = futures::executor::block_on(tx.send(item)).unwrap());
    assert!(drain(&rx).into_iter().eq(0..10));
}

#[tokio::test(start_paused = true)]
async fn a_pushback_under_a_timer_tick_is_right_on_average() {
    let rule = pushpace::policy::Pushback::fixed(Duration::from_micros(100));
    let consuming =
        Buffer::builder("b").pushback(rule).consume(futures::stream::iter(0..10_000), |_| async {});
    assert_near(consuming.await.unwrap().elapsed(), secs(1), 0.02);
}

#[test]
fn a_blocked_thread_keeps_its_spacing_when_the_timers_runtime_stands_still() {
    let (tx, rx) = Buffer::builder("b").policy(Pacer(200.0)).build().unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(tx.send(0)).unwrap();
    (1..4).for_each(|item| _ = tx.blocking_send(item).unwrap());
    assert!(drain(&rx).into_iter().eq(0..4));
}
