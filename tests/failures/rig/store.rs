//! The dependency: a store that answers as each test tells it to, and logs every call.

use std::future::pending;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pushpace::{HandlerError, PerItem};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Answers, Message, ms};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Unlabelled,
    Permanent,
    Unavailable,
    Throttled,
    Panic,
}

/// One row of one call.
#[derive(Clone, Copy)]
pub struct Request {
    pub now: Duration,
    pub message: Message,
    /// How many earlier calls held this message.
    pub tries: u32,
    /// How many calls came before this one.
    pub call: u32,
}

impl Request {
    /// The reply of a healthy store, which refuses bad messages with this fault.
    pub fn refusing_bad(self, fault: Fault) -> Reply {
        Reply::failing_if(self.message.is_bad, fault)
    }
}

/// The store's reply for one row. A call takes as long as its slowest row.
#[derive(Clone, Copy, Debug)]
pub struct Reply {
    /// `None` if the call never returns.
    takes: Option<Duration>,
    fault: Option<Fault>,
    retry_after: Option<Duration>,
    fails_the_call: bool,
}

impl Reply {
    pub const OK: Self =
        Self { takes: Some(ms(10)), fault: None, retry_after: None, fails_the_call: false };
    pub const NEVER: Self = Self { takes: None, ..Self::OK };

    pub fn failing(fault: Fault) -> Self {
        Self { fault: Some(fault), ..Self::OK }
    }

    pub fn failing_if(fails: bool, fault: Fault) -> Self {
        if fails { Self::failing(fault) } else { Self::OK }
    }

    pub fn after(self, takes: Duration) -> Self {
        Self { takes: Some(takes), ..self }
    }

    pub fn retry_after(self, delay: Duration) -> Self {
        Self { retry_after: Some(delay), ..self }
    }

    /// The fault is the whole call's, even where each row has a result of its own.
    pub fn for_the_call(self) -> Self {
        Self { fails_the_call: true, ..self }
    }

    fn result(self) -> Result<(), HandlerError> {
        let error = match self.fault {
            None => return Ok(()),
            Some(Fault::Unlabelled) => "the store failed".into(),
            Some(Fault::Permanent) => HandlerError::permanent("the row is malformed"),
            Some(Fault::Unavailable) => HandlerError::unavailable("the store is down"),
            Some(Fault::Throttled) => HandlerError::throttled("too many calls"),
            // Unlike `panic!`, this prints nothing.
            Some(Fault::Panic) => resume_unwind(Box::new("the handler panicked")),
        };
        Err(match self.retry_after {
            Some(delay) => error.retry_after(delay),
            None => error,
        })
    }
}

pub struct Call {
    pub at: Duration,
    /// When it returned or was dropped.
    pub ended: Option<Duration>,
    pub ids: Vec<u32>,
    /// The first fault among its rows.
    pub fault: Option<Fault>,
}

/// Each list is in the order of time, and names messages by their `id`.
#[derive(Default)]
pub struct Log {
    pub calls: Vec<Call>,
    pub writes: Vec<(Duration, u32)>,
    pub given_up: Vec<(Duration, u32)>,
}

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    start: Instant,
    overrun: Notify,
    state: Mutex<State>,
}

struct State {
    reply: Box<dyn FnMut(Request) -> Reply + Send>,
    tries: Vec<u32>,
    calls_allowed: usize,
    log: Log,
}

/// Notes the end of a call, whether it returns or is dropped.
struct Running(Store, usize);

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(call) = self.0.0.state.lock().log.calls.get_mut(self.1) {
            call.ended = Some(self.0.now());
        }
    }
}

impl Store {
    pub fn new(messages: usize, reply: impl FnMut(Request) -> Reply + Send + 'static) -> Self {
        let state = State {
            reply: Box::new(reply),
            tries: vec![0; messages],
            calls_allowed: 100_000 + 10 * messages,
            log: Log::default(),
        };
        Self(Arc::new(Shared {
            start: Instant::now(),
            overrun: Notify::new(),
            state: state.into(),
        }))
    }

    pub fn now(&self) -> Duration {
        self.0.start.elapsed()
    }

    pub async fn wait_until(&self, time: Duration) {
        // Even a sleep that is already over waits for the timer's next tick.
        if time > self.now() {
            sleep_until(self.0.start + time).await;
        }
    }

    /// Stores all the rows, or none.
    pub fn insert(
        &self,
        rows: Vec<Message>,
    ) -> impl Future<Output = Result<(), HandlerError>> + use<> {
        let store = self.clone();
        async move {
            let replies = store.call(&rows).await;
            replies.iter().filter(|it| it.fails_the_call).try_for_each(|it| it.result())?;
            replies.iter().try_for_each(|reply| reply.result())?;
            rows.iter().for_each(|row| store.write(row));
            Ok(())
        }
    }

    /// Stores each row that it can.
    pub fn insert_each(
        &self,
        rows: Vec<Message>,
        answers: Answers,
    ) -> impl Future<Output = PerItem<Result<(), HandlerError>, HandlerError>> + use<> {
        let store = self.clone();
        async move {
            let replies = store.call(&rows).await;
            let is_fatal = |it: &&Reply| it.fails_the_call || it.fault == Some(Fault::Panic);
            if let Err(error) = replies.iter().filter(is_fatal).try_for_each(|it| it.result()) {
                return PerItem(Err(error));
            }
            let mut failed_keys = Vec::new();
            let results = rows.iter().zip(replies).map(|(row, reply)| {
                if answers == Answers::FailingFollowers && failed_keys.contains(&row.key) {
                    return Err("an earlier row of its key failed".into());
                }
                reply.result().map(|()| store.write(row)).inspect_err(|_| failed_keys.push(row.key))
            });
            PerItem(Ok(results.collect()))
        }
    }

    async fn call(&self, rows: &[Message]) -> Vec<Reply> {
        let (replies, _running) = self.begin(rows);
        if replies.iter().any(|reply| reply.takes.is_none()) {
            pending::<()>().await;
        }
        sleep(replies.iter().filter_map(|reply| reply.takes).max().unwrap()).await;
        replies
    }

    fn begin(&self, rows: &[Message]) -> (Vec<Reply>, Running) {
        let (now, state) = (self.now(), &mut *self.0.state.lock());
        let call = state.log.calls.len();
        if call >= state.calls_allowed {
            self.0.overrun.notify_one();
        }
        let reply = |&message: &Message| {
            let tries = state.tries[message.id as usize];
            state.tries[message.id as usize] += 1;
            (state.reply)(Request { now, message, tries, call: call as u32 })
        };
        let replies: Vec<Reply> = rows.iter().map(reply).collect();
        let ids = rows.iter().map(|row| row.id).collect();
        let fault = replies.iter().find_map(|reply| reply.fault);
        state.log.calls.push(Call { at: now, ended: None, ids, fault });
        (replies, Running(self.clone(), call))
    }

    fn write(&self, row: &Message) {
        self.0.state.lock().log.writes.push((self.now(), row.id));
    }

    pub fn note_given_up(&self, id: u32) {
        self.0.state.lock().log.given_up.push((self.now(), id));
    }

    pub fn take_log(&self) -> Log {
        std::mem::take(&mut self.0.state.lock().log)
    }

    /// Completes when the calls are far more than any sane consumer makes.
    pub async fn overrun(&self) {
        self.0.overrun.notified().await;
    }

    /// Completes when nothing has been stored or given up for this long.
    pub async fn stalled_for(&self, patience: Duration) {
        let progress = || {
            let log = &self.0.state.lock().log;
            let last = log.writes.last().max(log.given_up.last());
            last.map_or(Duration::ZERO, |(at, _)| *at)
        };
        while progress() + patience > self.now() {
            self.wait_until(progress() + patience).await;
        }
    }
}
