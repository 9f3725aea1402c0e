//! What the shared cases need of a broker, and the tools that they share.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::ops::Range;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pushpace::pull::{Consumer, Retry, Source, SourceError, SourceStats};
use pushpace::{Buffer, Builder, Monitor, Report};
use tokio::process::Command;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use crate::host::Host;

/// For cases that wait for a lease to run out.
pub const SHORT_LEASE: Duration = Duration::from_secs(3);
/// Longer than any case, so that only a settlement can bring a message back.
pub const LONG_LEASE: Duration = Duration::from_secs(600);
pub const QUICKLY: Retry = Retry::new().backoff(ms(20), ms(100));
pub const TRACEPARENT: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

/// Where a queue is.
#[derive(Clone, Debug)]
pub struct Address {
    pub url: String,
    pub name: String,
    pub lease: Duration,
}

impl Address {
    /// With a name that no other queue has.
    pub fn new(url: String, lease: Duration) -> Self {
        static QUEUES: AtomicU32 = AtomicU32::new(0);
        let name = format!("q{}-{}", std::process::id(), QUEUES.fetch_add(1, Ordering::Relaxed));
        Self { url, name, lease }
    }

    /// The one that [`child`] passed to this process.
    pub fn inherited() -> Option<Self> {
        let text = std::env::var(INHERITED).ok()?;
        let [url, name, millis] = text.split(' ').collect::<Vec<_>>()[..] else { panic!("{text}") };
        Some(Self { url: url.into(), name: name.into(), lease: ms(millis.parse().unwrap()) })
    }

    pub fn via(&self, url: &str) -> Self {
        Self { url: url.to_owned(), ..self.clone() }
    }

    /// A cluster's URL is those of its nodes, with commas between.
    pub fn nodes(&self) -> Vec<&str> {
        self.url.split(',').collect()
    }

    pub fn dead_letters(&self) -> String {
        format!("{}-dead", self.name)
    }
}

pub type Message<Q> = <<Q as Queue>::Source as Source>::Message;

/// A durable queue of numbered messages, as its owner sees it.
pub trait Queue: Sized + 'static {
    const BROKER: &str;
    /// The longer cases divide their numbers of messages by this, for a server that is slow.
    const FEWER: u32 = 1;
    type Host: Host;
    type Source: Source;

    async fn attach(address: &Address) -> Self;
    /// Creates the queue, and a place for its dead letters.
    async fn declare(&self);
    async fn publish(&self, ids: Range<u32>);
    /// How many messages the broker still means to deliver, as far as it tells.
    async fn remaining(&self) -> u64;
    async fn dead_letters(&self) -> Vec<DeadLetter>;

    async fn dead_ids(&self) -> Vec<u32> {
        self.dead_letters().await.iter().map(|dead| parse_id(&dead.body)).collect()
    }

    async fn source(address: &Address) -> Self::Source;
    /// One that makes copies of dead letters.
    async fn copying_source(address: &Address) -> Self::Source {
        Self::source(address).await
    }
    fn id(message: &Message<Self>) -> u32;
}

#[derive(Debug)]
pub struct DeadLetter {
    pub body: Vec<u8>,
    /// With their names in lower case.
    pub headers: BTreeMap<String, String>,
}

/// A queue that can be deleted under its consumer.
pub trait Deletable: Queue {
    async fn delete(&self);
}

pub struct Setup<Q: Queue> {
    pub queue: Q,
    pub address: Address,
    pub host: Q::Host,
}

impl<Q: Queue> Setup<Q> {
    /// A new queue that holds the messages `0..messages`.
    pub async fn new(messages: u32, lease: Duration) -> Self {
        Self::on(Q::Host::shared(Q::BROKER).await, messages, lease).await
    }

    pub async fn on(host: Q::Host, messages: u32, lease: Duration) -> Self {
        let address = Address::new(host.url(), lease);
        let queue = Q::attach(&address).await;
        queue.declare().await;
        queue.publish(0..messages).await;
        Self { queue, address, host }
    }

    pub async fn consumer(&self, builder: Builder<Message<Q>>) -> Consumer<Q::Source> {
        builder.pull(Q::source(&self.address).await).unwrap().retry(QUICKLY)
    }

    pub async fn emptied(&self) {
        until("the broker has nothing left", async || self.queue.remaining().await == 0).await;
    }

    /// Waits until `0..messages` are handled, and the broker knows it.
    pub async fn finished(&self, handled: &Log, messages: u32) {
        handled.has_all(messages).await;
        self.emptied().await;
    }
}

pub fn workers<T>(count: usize) -> Builder<T> {
    Buffer::builder("test").workers(count)
}

/// The ids of messages, in the order in which they were noted.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<u32>>>);

impl Log {
    /// Returns how often the id has now been noted.
    pub fn push(&self, id: u32) -> usize {
        let mut ids = self.0.lock();
        ids.push(id);
        ids.iter().filter(|&&other| other == id).count()
    }

    pub fn ids(&self) -> Vec<u32> {
        self.0.lock().clone()
    }

    pub fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub async fn reaches(&self, count: usize) {
        until(&format!("{count} are noted"), async || self.len() >= count).await;
    }

    pub async fn has_all(&self, messages: u32) {
        let is_whole = async || BTreeSet::from_iter(self.ids()).into_iter().eq(0..messages);
        until(&format!("all {messages} are handled"), is_whole).await;
    }

    #[track_caller]
    pub fn assert_each_once(&self, messages: u32) {
        let mut ids = self.ids();
        ids.sort_unstable();
        assert_eq!(ids, Vec::from_iter(0..messages));
    }

    /// A handler that takes `time`, and then notes its message.
    pub fn handler<Q: Queue>(&self, time: Duration) -> Handler<Q> {
        self.handler_with::<Q, _>(move |_| sleep(time))
    }

    /// A handler that does `work`, and then notes its message.
    pub fn handler_with<Q: Queue, F: Future + Send + 'static>(
        &self,
        work: impl Fn(u32) -> F + Send + Sync + 'static,
    ) -> Handler<Q> {
        let log = self.clone();
        Box::new(move |message| {
            let (log, id) = (log.clone(), Q::id(&message));
            work(id).map(move |_| _ = log.push(id)).boxed()
        })
    }
}

pub type Handler<Q> = Box<dyn Fn(Message<Q>) -> BoxFuture<'static, ()> + Send + Sync>;

/// Holds handlers up until it is opened.
#[derive(Clone, Default)]
pub struct Gate(tokio::sync::watch::Sender<bool>);

impl Gate {
    pub fn open(&self) {
        self.0.send_replace(true);
    }

    pub fn close(&self) {
        self.0.send_replace(false);
    }

    pub fn pass_if(&self, must_wait: bool) -> impl Future<Output = ()> + use<> {
        let gate = self.0.clone();
        async move { _ = gate.subscribe().wait_for(|&open| open || !must_wait).await }
    }
}

/// What a consumer's `on_source_error` has heard.
#[derive(Clone, Default)]
pub struct Errors(Arc<Mutex<Vec<String>>>);

impl Errors {
    pub fn hook(&self) -> impl Fn(&SourceError) + Send + Sync + use<> {
        let errors = self.0.clone();
        move |error| errors.lock().push(error.to_string())
    }

    pub fn count(&self, text: &str) -> usize {
        self.0.lock().iter().filter(|error| error.contains(text)).count()
    }

    pub async fn include(&self, text: &str) {
        until(&format!("an error says {text:?}"), async || self.count(text) > 0).await;
    }
}

pub fn stats(monitor: &Monitor) -> SourceStats {
    monitor.snapshot().source().cloned().unwrap_or_default()
}

pub fn final_stats(report: &Report) -> &SourceStats {
    report.snapshot().source().unwrap()
}

pub fn parse_id(bytes: &[u8]) -> u32 {
    str::from_utf8(bytes).unwrap().parse().unwrap()
}

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Far above what a loaded machine needs. It only ends a test that is stuck.
pub const PATIENCE: Duration = Duration::from_secs(150);

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let limit = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < limit, "gave up waiting until {what}");
        sleep(ms(20)).await;
    }
}

/// Asks until it is answered, as by a broker that is recovering from an outage.
pub async fn once_ok<T, E: Debug>(what: &str, mut ask: impl AsyncFnMut() -> Result<T, E>) -> T {
    let limit = Instant::now() + PATIENCE;
    loop {
        match ask().await {
            Ok(answer) => return answer,
            Err(error) => {
                assert!(Instant::now() < limit, "gave up waiting until {what}: {error:?}")
            }
        }
        sleep(ms(100)).await;
    }
}

tokio::task_local! {
    /// The name by which the test binary knows the running case.
    pub static CASE: &'static str;
}

pub async fn run_case(path: &'static str, case: impl Future<Output = ()>) {
    let (_crate, name) = path.split_once("::").unwrap();
    // moto serves one request at a time, so with more cases its answers would come too late.
    static EMULATOR: Semaphore = Semaphore::const_new(2);
    // Several servers that start at once starve the shared ones, whose clients then time out.
    static STARTING: Semaphore = Semaphore::const_new(1);
    let _turn = match name {
        _ if name.starts_with("sqs::") => EMULATOR.acquire().await.ok(),
        _ if name.contains("a_restart_of_the_broker") || name.contains("memory_alarm") => {
            STARTING.acquire().await.ok()
        }
        _ => None,
    };
    let minutes = if name.contains("clustered::") { 30 } else { 8 };
    let limited = timeout(Duration::from_mins(minutes), case);
    CASE.scope(name, limited).await.expect("the case hangs");
}

const INHERITED: &str = "PUSHPACE_TEST_ADDRESS";

/// Runs the current case again in a process of its own, where [`Address::inherited`] gives `address`.
pub fn child(address: &Address) -> Command {
    let Address { url, name, lease } = address;
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args([CASE.get(), "--exact", "--ignored", "--nocapture"])
        .env(INHERITED, format!("{url} {name} {}", lease.as_millis()))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .kill_on_drop(true);
    command
}
