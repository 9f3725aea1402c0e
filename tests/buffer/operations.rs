//! Runs any sequence of operations on a buffer, and checks the promises after each against a
//! simple model: a list of every item's fate. The fuzzer runs it too.

use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use pushpace::{
    Buffer, Builder, CircuitBreaker, Counts, Discipline, Guard, HandlerError, Outcome, Permit,
    RateLimit, Receiver, Retry, SendError, Sender, Sent,
};
use tokio::time::{Instant, sleep};

use crate::support::*;

const WEIGHT_CAPACITY: usize = 12;
/// A bit of the setting for the workers, which their number leaves free.
const RETRIES: u8 = 4;
const PARKED: usize = 2;
/// No shorter call counts as slow.
const SLOW_FOR_A_TENANT: Duration = ms(100);
const SLOW_FOR_A_KEY: Duration = ms(1000);

/// The item is its own serial number, from which its tags follow.
fn configure([policy_index, workers, capacity, options]: [u8; 4]) -> Builder<usize> {
    let mut builder = Buffer::builder("b")
        .policy(policy(policy_index.into()))
        .workers(usize::from(workers % 4) + 1)
        .capacity(usize::from(capacity % 6))
        .parked_capacity(PARKED);
    let has = |bit: u8| options & 1 << bit != 0;
    builder = match options % 4 {
        1 => builder.priority(|item| (item % 3) as u8),
        2 => builder.tenant(|item| item % 5).max_tenants(3),
        _ => builder,
    };
    if has(2) {
        builder = builder.key(key).key_capacity(2);
    }
    if has(3) {
        builder = builder.weight(weight).weight_capacity(WEIGHT_CAPACITY);
    }
    if has(4) {
        builder = builder.max_wait(ms(40));
    }
    if has(5) {
        builder = builder.deadline(|item| ms(*item as u64 * 17 % 90));
    }
    if workers & RETRIES != 0 {
        builder = builder.retry(Retry::new().attempts(2).backoff(ms(7), ms(7)));
    }
    if workers & 8 != 0 {
        builder = builder.rate_limit(RateLimit::per_second(200.0)).cost(|item| (item % 3) as f64);
    }
    if workers & 16 != 0 {
        builder = builder.circuit_breaker(CircuitBreaker::new().patience(ms(20)));
    }
    builder.discipline(
        [Discipline::Fifo, Discipline::Fifo, Discipline::Lifo, Discipline::AdaptiveLifo(ms(9))]
            [usize::from(options >> 6)],
    )
}

fn key(item: &usize) -> usize {
    item * item % 3
}

fn weight(item: &usize) -> usize {
    item * 5 % 14
}

struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Polls its future only after a wake, as an executor would, so that a lost one shows.
struct Task<'a, R>(Pin<Box<dyn Future<Output = R> + 'a>>, Arc<Flag>);

impl<'a, R> Task<'a, R> {
    fn new(future: impl Future<Output = R> + 'a) -> Self {
        Self(Box::pin(tokio::task::coop::unconstrained(future)), Arc::new(Flag(true.into())))
    }

    fn run(&mut self) -> Poll<R> {
        if !self.1.0.swap(false, Ordering::Relaxed) {
            return Poll::Pending;
        }
        self.0.as_mut().poll(&mut Context::from_waker(&Waker::from(self.1.clone())))
    }
}

struct Session<'a> {
    tx: &'a Sender<usize>,
    rx: &'a Receiver<usize>,
    options: u8,
    has_retries: bool,
    began: Instant,
    made: usize,
    ended: Vec<usize>,
    sends: VecDeque<Task<'a, Result<Sent, SendError<usize>>>>,
    receives: VecDeque<Task<'a, Option<Guard<usize>>>>,
    permits: Vec<Permit<usize>>,
    guards: VecDeque<Guard<usize>>,
    /// The highest that the settings have been, since a cut takes effect only gradually.
    most_workers: usize,
    most_capacity: usize,
}

impl Session<'_> {
    fn item(&mut self) -> usize {
        self.made += 1;
        self.made - 1
    }

    fn sent(&mut self, result: Result<Sent, SendError<usize>>) {
        self.ended.extend(result.err().map(SendError::into_inner));
    }

    /// An offer takes no place that is not there, and evicts nothing unless it gets in.
    fn offer(&mut self) {
        let before = self.tx.monitor().snapshot();
        let result = self.tx.try_send(self.item());
        self.sent(result);
        let after = self.tx.monitor().snapshot();
        let (was, is) = (before.counts(), after.counts());
        let inside = |counts: &Counts| counts.waiting() + counts.running();
        // The gate may hold back an item that came in for a free worker, and it then shows as waiting.
        // So do those that are parked behind the slow calls of their key or tenant.
        let may_be_parked = (self.options % 4 == 2 && self.began.elapsed() >= SLOW_FOR_A_TENANT)
            || (self.options & 4 != 0 && self.began.elapsed() >= SLOW_FOR_A_KEY);
        if may_be_parked
            || after.rate_limit().is_some()
            || is.handled() > is.handled_with(Outcome::Ok)
        {
            assert!(
                inside(is)
                    <= inside(was).max(
                        (after.capacity() + PARKED) as u64
                            + is.running().max(after.workers() as u64)
                    ),
                "{was}\n{is}"
            );
        } else {
            assert!(is.waiting() <= was.waiting().max(after.capacity() as u64), "{was}\n{is}");
        }
        assert!(is.admitted() > was.admitted() || inside(is) == inside(was), "{was}\n{is}");
    }

    fn run_woken(&mut self) {
        for mut send in std::mem::take(&mut self.sends) {
            match send.run() {
                Poll::Ready(result) => self.sent(result),
                Poll::Pending => self.sends.push_back(send),
            }
        }
        for mut receive in std::mem::take(&mut self.receives) {
            match receive.run() {
                Poll::Ready(guard) => self.guards.extend(guard),
                Poll::Pending => self.receives.push_back(receive),
            }
        }
    }

    fn finish(&mut self, at: usize) {
        self.ended.extend(self.guards.remove(at).map(Guard::into_inner));
    }

    /// With retries, the item comes again or goes to the hook for those that are given up.
    fn fail(&mut self, class: usize) {
        let Some(guard) = self.guards.pop_front() else { return };
        self.ended.extend((!self.has_retries).then_some(*guard));
        guard.finish(Err::<(), _>(match class {
            0 => HandlerError::permanent("bad"),
            1 => HandlerError::unavailable("down"),
            2 => HandlerError::throttled("too fast").retry_after(ms(11)),
            _ => "unknown".into(),
        }));
    }

    async fn step(&mut self, step: u8) {
        let (tx, rx, amount) = (self.tx, self.rx, usize::from(step / 20));
        match step % 20 {
            0..=2 => self.offer(),
            3..=5 => {
                let send = tx.send(self.item());
                self.sends.push_back(Task::new(send));
            }
            6 => drop(self.sends.remove(amount % 3)),
            7 => self.receives.push_back(Task::new(rx.recv())),
            8 => drop(self.receives.remove(amount % 3)),
            9 => self.guards.extend(rx.try_recv()),
            10 | 11 => self.finish(amount % self.guards.len().max(1)),
            12 => self.permits.extend(tx.try_reserve().ok()),
            13 => {
                if let Some(permit) = self.permits.pop().filter(|_| amount > 2) {
                    let result = permit.send(self.item());
                    self.sent(result);
                }
            }
            14 => sleep(ms(amount as u64 * 3)).await,
            15 if amount < 6 => {
                tx.controller().set_capacity(amount).unwrap();
                self.most_capacity = self.most_capacity.max(amount);
            }
            15 if amount < 10 => {
                tx.controller().set_workers(amount - 5).unwrap();
                self.most_workers = self.most_workers.max(amount - 5);
            }
            15 if amount == 12 && self.made > 40 => tx.controller().close(),
            16 if amount < 6 => self.fail(amount),
            17 if amount == 0 => tx.controller().pause(),
            17 if amount < 5 => tx.controller().resume(),
            _ => self.run_woken(),
        }
    }

    fn check(&self) {
        let snapshot = self.tx.monitor().snapshot();
        let counts = snapshot.counts();
        assert_adds_up(counts);
        assert!(
            self.guards.len() <= self.most_workers
                && counts.running() as usize <= self.most_workers
        );
        assert!(
            (counts.running() + counts.waiting()) as usize
                <= self.most_workers + self.most_capacity + PARKED,
            "{counts}"
        );
        assert!(snapshot.weight().unwrap_or(0) <= WEIGHT_CAPACITY);
        let mut per_key = BTreeMap::new();
        self.guards.iter().for_each(|guard| *per_key.entry(key(guard)).or_insert(0) += 1);
        assert!(self.options & 4 == 0 || per_key.values().all(|running| *running == 1));
    }

    /// With one receiver always waiting, and only woken futures polled, every sender gets through.
    async fn wind_down(&mut self) {
        self.permits.clear();
        self.tx.controller().resume();
        for _ in 0..40 * (self.made + 10) {
            if self.receives.is_empty() {
                self.receives.push_back(Task::new(self.rx.recv()));
            }
            self.run_woken();
            self.finish(0);
            if self.sends.is_empty() && self.guards.is_empty() && self.is_settled() {
                return;
            }
            sleep(ms(50)).await;
        }
        panic!("stuck: {}", self.tx.monitor().snapshot());
    }

    /// Whether nothing is inside, and each failure has been retried or given up.
    fn is_settled(&self) -> bool {
        let counts = self.tx.monitor().snapshot().counts().clone();
        counts.waiting() + counts.running() == 0
            && counts.handled_with(Outcome::Failed) == counts.retried() + counts.given_up()
    }
}

/// The clock must be paused.
pub async fn check(settings: [u8; 4], steps: &[u8]) {
    let given_up = Log::new();
    let log = given_up.clone();
    let (tx, rx, discards) =
        build(configure(settings).on_give_up(move |it| log.push(it.into_item())));
    let start = tx.monitor().snapshot();
    let mut session = Session {
        tx: &tx,
        rx: &rx,
        options: settings[3],
        has_retries: settings[1] & RETRIES != 0,
        began: Instant::now(),
        made: 0,
        ended: Vec::new(),
        sends: VecDeque::new(),
        receives: VecDeque::new(),
        permits: Vec::new(),
        guards: VecDeque::new(),
        most_workers: start.workers(),
        most_capacity: start.capacity(),
    };
    for step in steps {
        session.step(*step).await;
        session.check();
    }
    session.wind_down().await;
    let discarded = discards.take();
    assert_eq!(tx.monitor().snapshot().counts().discarded(), discarded.len() as u64);
    session.ended.extend(discarded.into_iter().map(|(item, _)| item));
    session.ended.extend(given_up.take().into_iter().flatten());
    session.ended.sort_unstable();
    assert!(session.ended.iter().copied().eq(0..session.made), "{:?}", session.ended);
}
