//! Runs messages through a buffer into a made-up store, and records what became of them.

mod broker;
mod record;
mod store;

use std::pin::pin;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use futures::{StreamExt, stream};
use pushpace::pull::{MemorySource, Terms};
use pushpace::{Batch, Buffer, Builder, CircuitBreaker, Error, Report, Retry};
use tokio::time::{sleep, timeout};

use broker::Broker;
pub use record::{End, Record};
pub use store::{Call, Fault, Log, Reply, Request, Store};

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub const fn minutes(minutes: u64) -> Duration {
    secs(60 * minutes)
}

pub const fn hours(hours: u64) -> Duration {
    minutes(60 * hours)
}

/// Runs a test on paused time, for two days of it at most.
pub fn paused<T>(test: impl Future<Output = T>) -> T {
    // A task that spins keeps the paused clock from moving, so only a real one can end it.
    let (_running, ended) = mpsc::channel::<()>();
    let (alarm, spun) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || {
        if ended.recv_timeout(minutes(10)) == Err(RecvTimeoutError::Timeout) {
            alarm.send(()).ok();
        }
    });
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        tokio::select! {
            biased;
            outcome = timeout(hours(49), test) => outcome.expect("the test never ends"),
            _ = spun => panic!("a task spins, and the paused clock stands still"),
        }
    })
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Message {
    /// Its place in the order of publishing.
    pub id: u32,
    pub key: u32,
    pub tenant: u32,
    /// Whether the store never takes it.
    pub is_bad: bool,
    /// When it is published.
    pub due: Duration,
}

/// A backlog of good messages of one key and tenant, each then changed by `shape`.
pub fn messages(count: u32, mut shape: impl FnMut(&mut Message)) -> Vec<Message> {
    let message = |id| {
        let mut message = Message { id, key: 0, tenant: 0, is_bad: false, due: secs(0) };
        shape(&mut message);
        message
    };
    (0..count).map(message).collect()
}

/// How messages reach the buffer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Pull,
    Stream,
    Sender,
}

pub const WAYS: [Way; 3] = [Way::Pull, Way::Stream, Way::Sender];

/// What the program says about failures.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Settings {
    /// Nothing, but for the `Retry::new()` that lets a stream or a sender keep its items.
    None,
    FiveAttempts,
    BreakerAndFiveAttempts,
    NeverRetry,
    /// No `retry` and no hook, so a stream or a sender has nowhere to keep a failed item.
    NotEvenRetry,
}

/// How a handler of batches answers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answers {
    /// One row that fails undoes the whole call.
    Whole,
    PerItem,
    /// As `PerItem`, and the rows behind a failed one of their key fail untried.
    FailingFollowers,
}

pub struct Rig {
    way: Way,
    builder: Builder<Message>,
    settings: Settings,
    is_keyed: bool,
    batches: Option<(Batch, Answers)>,
    broker: broker::Habits,
    limit: Duration,
    patience: Duration,
}

impl Rig {
    /// Eight workers, and six hours to finish.
    pub fn new(way: Way) -> Self {
        Self {
            way,
            builder: Buffer::builder("messages").workers(8),
            settings: Settings::None,
            is_keyed: false,
            batches: None,
            broker: broker::Habits::default(),
            limit: hours(6),
            patience: hours(3),
        }
    }

    pub fn with(self, change: impl FnOnce(Builder<Message>) -> Builder<Message>) -> Self {
        Self { builder: change(self.builder), ..self }
    }

    pub fn workers(self, workers: usize) -> Self {
        self.with(|builder| builder.workers(workers))
    }

    pub fn settings(self, settings: Settings) -> Self {
        Self { settings, ..self }
    }

    pub fn keyed(self, is_keyed: bool) -> Self {
        Self { is_keyed, ..self }
    }

    pub fn tenants(self) -> Self {
        self.with(|builder| builder.tenant(|message: &Message| message.tenant))
    }

    pub fn batches(self, batch: Batch, answers: Answers) -> Self {
        Self { batches: Some((batch, answers)), ..self }
    }

    pub fn terms(mut self, terms: Terms) -> Self {
        self.broker.terms = Some(terms);
        self
    }

    pub fn round_trip(mut self, round_trip: Duration) -> Self {
        self.broker.round_trip = round_trip;
        self
    }

    pub fn without_copies(mut self) -> Self {
        self.broker.cannot_copy = true;
        self
    }

    /// The backlog has been delivered and handed back this often before the consumer starts.
    pub fn handed_back(mut self, times: u32) -> Self {
        self.broker.hand_backs = times;
        self
    }

    /// The run is cut off at this time.
    pub fn limit(self, limit: Duration) -> Self {
        Self { limit, ..self }
    }

    /// The run is cut off once no message has been stored or given up for this long.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    pub fn run(
        self,
        messages: &[Message],
        reply: impl FnMut(Request) -> Reply + Send + 'static,
    ) -> Record {
        let (limit, patience, is_keyed) = (self.limit, self.patience, self.is_keyed);
        let answers = self.batches.map(|(_, answers)| answers);
        let batches = answers.map_or(String::new(), |answers| format!(", batches {answers:?}"));
        let keys = if is_keyed { ", keys" } else { "" };
        let case = format!(
            "{:?}, {:?}{keys}{batches}, {} messages",
            self.way,
            self.settings,
            messages.len()
        );
        paused(async {
            let (store, queue) = (Store::new(messages.len(), reply), MemorySource::new());
            let mut work = pin!(self.work(messages, &store, &queue));
            let end = tokio::select! {
                biased;
                result = &mut work => End::Returned(result),
                () = sleep(limit) => End::OutOfTime,
                () = store.stalled_for(patience) => End::Stalled,
                () = store.overrun() => End::OutOfCalls,
            };
            // Taken while the work still stands, so that cutting it off adds nothing.
            let (log, elapsed) = (store.take_log(), store.now());
            let acked = queue.acked().iter().map(|message: &Message| message.id).collect();
            let log = broker::with_dead_letters(log, &queue);
            let has_row_results = answers == Some(Answers::PerItem);
            let messages = messages.to_vec();
            Record { case, messages, is_keyed, has_row_results, log, acked, end, elapsed }
        })
    }

    async fn work(
        self,
        messages: &[Message],
        store: &Store,
        queue: &MemorySource<Message>,
    ) -> Result<Report, Error> {
        let Self { way, mut builder, settings, is_keyed, batches, broker, .. } = self;
        if is_keyed {
            builder = builder.key(|message: &Message| message.key);
        }
        builder = match settings {
            Settings::None if way != Way::Pull => builder.retry(Retry::new()),
            Settings::None | Settings::NotEvenRetry => builder,
            Settings::FiveAttempts => builder.retry(Retry::new().attempts(5)),
            Settings::BreakerAndFiveAttempts => {
                builder.retry(Retry::new().attempts(5)).circuit_breaker(CircuitBreaker::new())
            }
            Settings::NeverRetry => builder.retry(Retry::never()),
        };
        if way != Way::Pull && settings != Settings::NotEvenRetry {
            let store = store.clone();
            builder = builder.on_give_up(move |given_up| {
                store.note_given_up(given_up.item().expect("`retry` keeps a copy").id);
            });
        }

        let published = stream::iter(messages).then(|message| async move {
            store.wait_until(message.due).await;
            *message
        });
        let mut published = pin!(published);
        let (one, whole, rows) = (store.clone(), store.clone(), store.clone());
        let one = move |message| one.insert(vec![message]);
        let whole = move |batch| whole.insert(batch);
        let rows = |answers| move |batch| rows.insert_each(batch, answers);
        match way {
            Way::Stream => match batches {
                None => builder.consume(published, one).await,
                Some((batch, Answers::Whole)) => {
                    builder.batches(batch).consume(published, whole).await
                }
                Some((batch, answers)) => {
                    builder.batches(batch).consume(published, rows(answers)).await
                }
            },
            Way::Sender => {
                let (tx, rx) = builder.build()?;
                let serving = match batches {
                    None => tokio::spawn(rx.run(one)),
                    Some((batch, Answers::Whole)) => tokio::spawn(rx.batches(batch).run(whole)),
                    Some((batch, answers)) => tokio::spawn(rx.batches(batch).run(rows(answers))),
                };
                while let Some(message) = published.next().await
                    && tx.send(message).await.is_ok()
                {}
                drop(tx);
                serving.await.unwrap()
            }
            Way::Pull => {
                let backlog = messages.partition_point(|message| message.due.is_zero());
                messages[..backlog].iter().for_each(|message| queue.publish(*message));
                let consumer = builder.pull(Broker::connect(queue, store, broker).await)?;
                let done = async {
                    published.skip(backlog).for_each(async |message| queue.publish(message)).await;
                    queue.drained().await;
                };
                match batches {
                    None => consumer.run_until(done, one).await,
                    Some((batch, Answers::Whole)) => {
                        consumer.batches(batch).run_until(done, whole).await
                    }
                    Some((batch, answers)) => {
                        consumer.batches(batch).run_until(done, rows(answers)).await
                    }
                }
            }
        }
    }
}
