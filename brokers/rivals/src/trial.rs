//! One run of a contender, in a process of its own so that its memory and CPU time are its own.

use std::process::Stdio;
use std::time::{Duration, SystemTime};

use deadpool_postgres::Pool;
use futures_util::future::try_join_all;
use pushpace_brokers::nats::async_nats;
use pushpace_brokers::nats::async_nats::jetstream::consumer::{PullConsumer, pull};
use pushpace_brokers::nats::async_nats::jetstream::context::PublishAckFuture;
use pushpace_brokers::nats::async_nats::jetstream::{self, Context, stream};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use rustix::time::{ClockId, clock_gettime};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::{Instant, interval, sleep};

use crate::contenders::ALL;
use crate::job::{self, CONSUMER, MAX_ACK_PENDING, Order, STREAM, TABLE};

/// A multiple of every batch size, so that no contender waits for its last batch to fill.
pub const BACKLOG: i64 = 120_000;
pub const LIGHT_RATE: u32 = 200;
const LIGHT_ORDERS: i64 = 400;
/// The waits of these first orders include the contender's start, and are left out.
const WARM_UP: i64 = 50;
const CUSTOMERS: i32 = 1000;
const SUMMARY: &str = "SELECT count(*), count(*) FILTER (WHERE number < previous),
    percentile_disc(ARRAY[0.5, 0.99]) WITHIN GROUP (ORDER BY millis) FILTER (WHERE number >= $1)
    FROM (SELECT number, extract(epoch FROM stored - published)::float8 * 1000 AS millis,
    lag(number) OVER (PARTITION BY customer ORDER BY position) AS previous FROM orders) AS pairs";

#[derive(Clone, Copy)]
pub struct Figures {
    pub rate: f64,
    pub cpu_micros: f64,
    pub mebibytes: f64,
    /// Orders that were stored after a later one of their customer.
    pub late: f64,
    pub median_millis: f64,
    pub p99_millis: f64,
}

impl Figures {
    pub fn median(runs: &[Self]) -> Self {
        let of = |figure: fn(&Self) -> f64| {
            let mut all = Vec::from_iter(runs.iter().map(figure));
            all.sort_by(f64::total_cmp);
            all[all.len() / 2]
        };
        Self {
            rate: of(|it| it.rate),
            cpu_micros: of(|it| it.cpu_micros),
            mebibytes: of(|it| it.mebibytes),
            late: of(|it| it.late),
            median_millis: of(|it| it.median_millis),
            p99_millis: of(|it| it.p99_millis),
        }
    }
}

/// The contender's process. It prints a line when it starts, and what it used when its input ends.
pub async fn contend(index: &str, nats: &str, postgres: &str) {
    let pool = job::connect(postgres).await;
    let cpu_time = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap();
    let (before, mut input) = (cpu_time(), tokio::io::stdin());
    println!();
    let (contender, nats) = (ALL[index.parse::<usize>().unwrap()], nats.to_owned());
    let running = tokio::spawn(async move { contender.run(&nats, pool).await });
    input.read_to_end(&mut Vec::new()).await.unwrap();
    assert!(!running.is_finished(), "{contender} ended");
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1).unwrap();
    println!("{} {peak}", (cpu_time() - before).as_micros());
    std::process::exit(0);
}

pub struct Bench {
    urls: [String; 2],
    jetstream: Context,
    pool: Pool,
}

struct Run {
    process: Child,
    lines: Lines<BufReader<ChildStdout>>,
    consumer: PullConsumer,
    started: Instant,
}

impl Bench {
    pub async fn new(nats: &str, postgres: &str) -> Self {
        let jetstream = jetstream::new(async_nats::connect(nats).await.unwrap());
        let subjects = vec!["orders.*".into()];
        let config = stream::Config { name: STREAM.into(), subjects, ..<_>::default() };
        jetstream.create_stream(config).await.unwrap();
        Self { urls: [nats.into(), postgres.into()], jetstream, pool: job::connect(postgres).await }
    }

    pub async fn fill(&self) {
        let (mut random, mut confirmations) = (Pcg64::seed_from_u64(1), Vec::new());
        for number in 0..BACKLOG {
            confirmations.push(self.publish(number, &mut random).await.into_future());
            if confirmations.len() == 1000 {
                try_join_all(confirmations.drain(..)).await.unwrap();
            }
        }
    }

    pub async fn work_off(&self, contender: usize) -> Figures {
        self.finish(self.start(contender).await, BACKLOG).await
    }

    /// Empties the stream first.
    pub async fn trickle(&self, contender: usize) -> Figures {
        self.jetstream.get_stream(STREAM).await.unwrap().purge().await.unwrap();
        let run = self.start(contender).await;
        let mut random = Pcg64::seed_from_u64(1);
        let mut ticks = interval(Duration::from_secs(1) / LIGHT_RATE);
        for number in 0..LIGHT_ORDERS {
            ticks.tick().await;
            self.publish(number, &mut random).await.await.unwrap();
        }
        self.finish(run, LIGHT_ORDERS).await
    }

    async fn publish(&self, number: i64, random: &mut Pcg64) -> PublishAckFuture {
        let customer = random.random_range(0..CUSTOMERS);
        let order = serde_json::to_vec(&Order { number, customer, published: SystemTime::now() });
        self.jetstream.publish(format!("orders.{customer}"), order.unwrap().into()).await.unwrap()
    }

    async fn start(&self, contender: usize) -> Run {
        self.pool.get().await.unwrap().batch_execute(TABLE).await.unwrap();
        let config = pull::Config {
            durable_name: Some(CONSUMER.into()),
            filter_subject: "orders.*".into(),
            max_ack_pending: MAX_ACK_PENDING,
            ..<_>::default()
        };
        let consumer = self.jetstream.create_consumer_on_stream(config, STREAM).await.unwrap();
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg(contender.to_string()).args(&self.urls);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        lines.next_line().await.unwrap().expect("the contender did not start");
        Run { process, lines, consumer, started: Instant::now() }
    }

    /// Waits until NATS has every ack. Panics if an order is missing.
    async fn finish(&self, mut run: Run, orders: i64) -> Figures {
        while let info = run.consumer.get_info().await.unwrap()
            && (info.num_pending, info.num_ack_pending) != (0, 0)
        {
            assert!(run.started.elapsed() < Duration::from_secs(120), "the contender is stuck");
            sleep(Duration::from_millis(10)).await;
        }
        let took = run.started.elapsed();
        run.process.wait().await.unwrap(); // closes its input first
        let used = run.lines.next_line().await.unwrap().expect("the contender failed");
        let (micros, kibibytes) = used.split_once(' ').unwrap();
        self.jetstream.delete_consumer_from_stream(CONSUMER, STREAM).await.unwrap();

        let row = self.pool.get().await.unwrap().query_one(SUMMARY, &[&WARM_UP]).await.unwrap();
        assert_eq!(row.get::<_, i64>(0), orders);
        let millis: Vec<f64> = row.get(2);
        Figures {
            rate: orders as f64 / took.as_secs_f64(),
            cpu_micros: micros.parse::<f64>().unwrap() / orders as f64,
            mebibytes: kibibytes.parse::<f64>().unwrap() / 1024.0,
            late: row.get::<_, i64>(1) as f64,
            median_millis: millis[0],
            p99_millis: millis[1],
        }
    }
}
