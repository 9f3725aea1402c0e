//! The job that every contender is given.

use std::fmt::{self, Display};
use std::hint::black_box;
use std::ops::Range;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};

pub const CPU_TIME: Duration = Duration::from_micros(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Handler {
    Ready,
    YieldsOnce,
    Computes,
}

impl Handler {
    #[inline]
    pub async fn handle(self, item: u64) {
        match self {
            Self::Ready => {}
            Self::YieldsOnce => tokio::task::yield_now().await,
            Self::Computes => {
                let start = Instant::now();
                while start.elapsed() < CPU_TIME {}
            }
        }
        black_box(item);
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub threads: usize,
    pub workers: usize,
    pub handler: Handler,
    pub producers: u64,
    pub capacity: usize,
    pub items: u64,
}

impl Shape {
    pub const BASE: Self = Self {
        threads: 2,
        workers: 8,
        handler: Handler::Ready,
        producers: 1,
        capacity: 1024,
        items: 300_000,
    };

    pub fn grid(capacity: usize) -> Vec<Self> {
        let mut shapes = Vec::new();
        for threads in [1, 2] {
            for workers in [8, 256] {
                for handler in [Handler::Ready, Handler::YieldsOnce] {
                    for producers in [1, 4] {
                        let base = Self::BASE;
                        shapes.push(Self {
                            threads,
                            workers,
                            handler,
                            producers,
                            capacity,
                            ..base
                        });
                    }
                }
            }
        }
        shapes
    }

    /// Spawns the producers, and gives each a clone of `sender` and its share of the items.
    pub fn produce<S: Clone, F>(&self, sender: S, producer: impl Fn(S, Range<u64>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let share = self.items / self.producers;
        for index in 0..self.producers {
            tokio::spawn(producer(sender.clone(), index * share..(index + 1) * share));
        }
    }
}

impl Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let handler = match self.handler {
            Handler::Ready => "ready",
            Handler::YieldsOnce => "yields",
            Handler::Computes => "computes",
        };
        write!(f, "{}t {}w {}p {handler}", self.threads, self.workers, self.producers)
    }
}

pub fn runtime(threads: usize) -> Runtime {
    let mut builder = match threads {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    builder.worker_threads(threads).enable_time().build().expect("a runtime")
}

/// The nanoseconds for which this process's live threads have run. Linux only.
pub fn cpu_nanos() -> f64 {
    let threads = std::fs::read_dir("/proc/self/task").expect("Linux").flatten();
    let stats = threads.filter_map(|it| std::fs::read_to_string(it.path().join("schedstat")).ok());
    stats.filter_map(|stat| stat.split(' ').next()?.parse::<f64>().ok()).sum()
}
