//! The orders, and one timed and checked run through a backlog of them.

use std::fmt::{self, Display};
use std::time::Duration;

use deadpool_postgres::{Manager, Pool, tokio_postgres};
use futures_util::future::try_join_all;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use rustix::time::{ClockId, clock_gettime};
use tokio::time::{Instant, sleep};

use crate::by_hand::{Acks, Loop};
use crate::example::{TABLE, WORKERS};
use crate::load::ms;

const CUSTOMERS: u32 = 1000;
/// The rows, those that were stored after a later order of their customer, and the transactions.
const CHECK: &str = "SELECT count(*), count(*) FILTER (WHERE number < previous),
    count(DISTINCT call) FROM (SELECT number, xmin::text::bigint AS call,
    lag(number) OVER (PARTITION BY customer ORDER BY position) AS previous FROM orders) AS pairs";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keys {
    Even,
    /// One customer places a fifth of the orders.
    OneHot,
}

impl Keys {
    /// The customer and the payload of each order.
    pub fn orders(self, count: i64) -> impl Iterator<Item = (u32, String)> {
        let mut random = Pcg64::seed_from_u64(1);
        (0..count).map(move |number| {
            let is_hot = self == Self::OneHot && random.random_bool(0.2);
            let customer = if is_hot { CUSTOMERS } else { random.random_range(0..CUSTOMERS) };
            (customer, format!("{number},2500"))
        })
    }
}

#[derive(Clone, Copy)]
pub enum Contender {
    ByHand(Loop),
    Pushpace,
}

/// Orders in a broker, which each run reads from the beginning.
pub trait Backlog: Sized {
    const BROKER: &str;
    /// The kinds of loop, with the numbers of lanes to try. The goal is set against the first.
    const LOOPS: &[(Acks, &[usize])];

    /// Takes the place of any earlier one.
    async fn fill(url: &str, orders: impl Iterator<Item = (u32, String)>) -> Self;

    /// Rewinds, and returns the contender's run, which never ends.
    async fn prepare(
        &mut self,
        contender: Contender,
        pool: Pool,
    ) -> impl Future<Output = ()> + Send + 'static + use<Self>;

    /// Whether the broker knows that every order is done.
    async fn is_settled(&self) -> bool;
}

#[derive(Clone, Copy)]
pub struct Figures {
    pub rate: f64,
    /// This process's, for each order. The servers' is not counted.
    pub cpu_micros: f64,
    pub mean_batch: f64,
}

pub async fn connect(postgres: &str) -> Pool {
    let manager = Manager::new(postgres.parse().unwrap(), tokio_postgres::NoTls);
    let pool = Pool::builder(manager).max_size(WORKERS).build().unwrap();
    try_join_all((0..WORKERS).map(|_| pool.get())).await.unwrap();
    pool
}

/// From the contender's start until the backlog is settled. Panics if an order is missing or late.
pub async fn run(
    backlog: &mut impl Backlog,
    orders: i64,
    pool: &Pool,
    contender: Contender,
) -> Figures {
    let empty_table = format!("DROP TABLE IF EXISTS orders; {TABLE}");
    pool.get().await.unwrap().batch_execute(&empty_table).await.unwrap();
    let consume = backlog.prepare(contender, pool.clone()).await;

    let (started, cpu_before) = (Instant::now(), cpu_time());
    let running = tokio::spawn(consume);
    while !backlog.is_settled().await {
        assert!(started.elapsed() < Duration::from_secs(300), "{contender} is stuck");
        assert!(!running.is_finished(), "{contender} ended");
        sleep(ms(10)).await;
    }
    let (took, cpu) = (started.elapsed(), cpu_time() - cpu_before);
    running.abort();
    running.await.unwrap_err();

    let row = pool.get().await.unwrap().query_one(CHECK, &[]).await.unwrap();
    assert_eq!((row.get(0), row.get(1)), (orders, 0_i64), "{contender}: (stored, late)");
    Figures {
        rate: orders as f64 / took.as_secs_f64(),
        cpu_micros: cpu.as_secs_f64() * 1e6 / orders as f64,
        mean_batch: orders as f64 / row.get::<_, i64>(2) as f64,
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap()
}

impl Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::ByHand(Loop { size, lanes, acks }) = self else {
            return f.write_str("pushpace");
        };
        let acked = if *acks == Acks::Each { "each order" } else { "the last order" };
        write!(f, "{lanes} × {size}, acking {acked}")
    }
}
