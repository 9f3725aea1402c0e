//! One pull request for each fetch, so that the client holds nothing that the consumer cannot see.
//!
//! All are answered on one lasting subscription, which the fetches read in turn. So the messages
//! keep the server's order however many requests are open.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_nats::jetstream::consumer::pull::BatchConfig;
use async_nats::jetstream::context::ConsumerInfoErrorKind;
use async_nats::jetstream::{AckKind, Message};
use async_nats::{StatusCode, Subscriber};
use futures_util::{FutureExt, StreamExt};
use pushpace::pull::{Delivery, Fetch, SourceError};
use tokio::time::{Instant, timeout};

use super::pulls::Pull;
use super::receipt::{Delivered, Receipt, Subjects};
use super::{BROKER, NatsSource};
use crate::patience::{ANSWER_TIME, in_time, within};

/// How long a request waits at an empty stream. A shutdown waits this out, because unsubscribing
/// would drop the messages on their way and leave them to their ack wait.
const LONGEST_WAIT: Duration = Duration::from_millis(500);
/// By then the server should have said that the request has expired.
const OVERDUE: Duration = Duration::from_secs(1);
/// A backlog takes few. At an empty stream, each worker that falls free may add one that waits.
const MAX_FETCHES: usize = 16;
/// What all open requests may ask for. The server cuts a client off that has 64 MiB waiting for it.
const MAX_BYTES: usize = 48 << 20;
/// Room for a message's subjects, which count beside its payload and headers.
const SUBJECT_BYTES: usize = 8 << 10;

const BAD_REQUEST: u16 = 400;

pub(super) struct Inbox {
    prefix: String,
    answers: tokio::sync::Mutex<Answers>,
}

struct Answers {
    messages: Subscriber,
    subjects: Subjects,
}

impl NatsSource {
    pub(super) fn max_fetches(&self) -> usize {
        let waiting = positive(self.consumer.cached_info().config.max_waiting);
        (MAX_BYTES / self.request_bytes()).clamp(1, MAX_FETCHES).min(waiting.unwrap_or(usize::MAX))
    }

    fn request_bytes(&self) -> usize {
        let own = (MAX_BYTES / MAX_FETCHES).max(self.client.max_payload() + SUBJECT_BYTES);
        own.min(positive(self.consumer.cached_info().config.max_bytes).unwrap_or(usize::MAX))
    }

    pub(super) async fn request(&self, fetch: &Fetch<Message, Receipt>) -> Result<(), SourceError> {
        let inbox = self.inbox.get_or_try_init(|| in_time(BROKER, self.subscribe())).await?;
        let is_crowded = self.pulls.lock().is_crowded(Instant::now());
        let turn = if is_crowded { Some(inbox.answers.lock().await) } else { None };
        if is_crowded && fetch.stopped().now_or_never().is_some() {
            return Ok(());
        }
        let read = async {
            let pull = self.send_pull(fetch.credit(), inbox).await?;
            let mut answers = match turn {
                Some(answers) => answers,
                None => inbox.answers.lock().await,
            };
            self.read(pull, &mut answers, fetch).await
        };
        read.await.inspect_err(|_| self.pulls.lock().write_off())
    }

    async fn subscribe(&self) -> Result<Inbox, SourceError> {
        let prefix = self.client.new_inbox();
        let answers = self.client.subscribe(format!("{prefix}.*")).await;
        let (messages, subjects) = (answers.map_err(SourceError::transient)?, Subjects::default());
        Ok(Inbox { prefix, answers: Answers { messages, subjects }.into() })
    }

    async fn send_pull(&self, credit: usize, inbox: &Inbox) -> Result<Pull, SourceError> {
        let connects = self.client.statistics().connects.load(Ordering::Relaxed);
        let (pull, max_bytes) = {
            let (mut pulls, bytes) = (self.pulls.lock(), self.request_bytes());
            // The server takes zero for no limit.
            match std::mem::take(&mut pulls.is_blocked_by_size) {
                true => (pulls.open(1, bytes, connects), 0),
                false => (pulls.open(credit, bytes, connects), bytes),
            }
        };
        let allowed = self.consumer.cached_info().config.max_expires;
        let expires =
            Some(if allowed.is_zero() { LONGEST_WAIT } else { LONGEST_WAIT.min(allowed) });
        let batch =
            BatchConfig { batch: pull.batch as usize, expires, max_bytes, ..<_>::default() };
        let sent = self.consumer.request_batch(batch, format!("{}.{pull}", inbox.prefix).into());
        in_time(BROKER, async { sent.await.map_err(SourceError::transient) }).await?;
        Ok(pull)
    }

    async fn read(
        &self,
        pull: Pull,
        answers: &mut Answers,
        fetch: &Fetch<Message, Receipt>,
    ) -> Result<(), SourceError> {
        let (answers, subjects) = (&mut answers.messages, &mut answers.subjects);
        loop {
            let (is_owed, is_latest) = {
                let pulls = self.pulls.lock();
                (pulls.is_owed(pull), pulls.is_latest(pull))
            };
            // The last fetch also takes any late answers to requests that were written off.
            if !is_owed && !is_latest {
                return Ok(());
            }
            // A timer is set only when the run of messages that have arrived is over.
            let answer = match answers.next().now_or_never() {
                Some(answer) => answer,
                None if is_owed => match timeout(OVERDUE, answers.next()).await {
                    Ok(answer) => answer,
                    // The server sometimes drops a request without a word. If it answers a
                    // question, then whatever it had sent before has come.
                    Err(_) => tokio::select! {
                        biased;
                        answer = answers.next() => answer,
                        reply = self.ask_server() => {
                            reply?;
                            self.pulls.lock().write_off_up_to(pull);
                            return Ok(());
                        }
                    },
                },
                None => return Ok(()),
            };
            let answer = answer.ok_or_else(|| SourceError::fatal("the NATS client was closed"))?;
            match answer.status {
                None | Some(StatusCode::OK) => {
                    self.pulls.lock().fill_with_message(answer.length);
                    fetch.deliver(self.delivery(answer, subjects)?);
                }
                Some(status) => self.end_pull(status, &answer)?,
            }
        }
    }

    async fn ask_server(&self) -> Result<(), SourceError> {
        let ask = async { self.consumer.get_info().await.map_err(SourceError::transient) };
        within(ANSWER_TIME - OVERDUE, BROKER, ask).await.map(drop)
    }

    fn end_pull(
        &self,
        status: StatusCode,
        answer: &async_nats::Message,
    ) -> Result<(), SourceError> {
        let mut pulls = self.pulls.lock();
        let Some(pull) = Pull::of(&answer.subject).filter(|&it| !pulls.is_written_off(it)) else {
            return Ok(());
        };
        let unused = answer.headers.as_ref().and_then(|all| all.get("Nats-Pending-Messages"));
        let unused = unused.and_then(|count| count.as_str().parse().ok()).unwrap_or(pull.batch);
        match (status, answer.description.as_deref().unwrap_or_default()) {
            (StatusCode::TIMEOUT | StatusCode::NOT_FOUND, _) => {
                pulls.note_expiry(pull, Instant::now())
            }
            (_, "Batch Completed") => {}
            (_, "Message Size Exceeds MaxBytes") => {
                pulls.is_blocked_by_size |= unused == pull.batch
            }
            (_, "Exceeded MaxWaiting") => {
                if pulls.note_crowding(Instant::now()) {
                    self.notices.warn(format!(
                        "the replicas of the consumer {:?} have as many requests open as may wait, \
                         so this one makes one at a time: raise its max_waiting",
                        self.consumer.cached_info().name
                    ));
                }
            }
            (status, reason) => return Err(refusal(status, reason)),
        }
        pulls.fill(unused);
        Ok(())
    }

    #[inline]
    fn delivery(
        &self,
        message: async_nats::Message,
        subjects: &mut Subjects,
    ) -> Result<Delivery<Message, Receipt>, SourceError> {
        let message = Message { message, context: self.jetstream.clone() };
        let (Ok(info), Some(reply)) = (message.info(), &message.reply) else {
            return Err(SourceError::transient("NATS sent a message that cannot be acknowledged"));
        };
        self.losses.note(&info);
        let (origin, attempt) = (info.published.into(), info.delivered.try_into());
        let receipt = Receipt(Arc::new(Delivered {
            reply: subjects.keep(reply),
            subject: subjects.keep(&message.subject),
            headers: message.headers.clone(),
            payload: message.payload.clone(),
            length: message.length,
            sequence: info.stream_sequence,
            stored_at_nanos: info.published.unix_timestamp_nanos(),
            source: self.number,
        }));
        Ok(Delivery::new(message, receipt)
            .with_origin(origin)
            .with_attempt(attempt.unwrap_or(u32::MAX)))
    }

    /// Hands back any messages that came after the last fetch had given up on them.
    pub(super) async fn release_strays(&self) -> Result<(), SourceError> {
        let mut strays = Vec::new();
        if let Some(mut answers) = self.inbox.get().and_then(|inbox| inbox.answers.try_lock().ok())
        {
            while let Some(Some(answer)) = answers.messages.next().now_or_never() {
                strays.extend(answer.reply);
            }
        }
        self.answer(strays.iter().map(|reply| (reply, AckKind::Nak(None))).collect()).await
    }

    /// A fatal error if the consumer no longer exists. A failed request does not tell that from a
    /// server that is restarting.
    pub(super) async fn why_gone(&self) -> Option<SourceError> {
        self.ensure_connected().ok()?;
        let answer = in_time(BROKER, async { Ok(self.consumer.get_info().await) }).await.ok()?;
        let info = self.consumer.cached_info();
        let missing = match answer.err()?.kind() {
            ConsumerInfoErrorKind::NotFound => format!("consumer {:?}", info.name),
            ConsumerInfoErrorKind::StreamNotFound => format!("stream {:?}", info.stream_name),
            _ => return None,
        };
        Some(SourceError::fatal(format!("the {missing} does not exist")))
    }
}

fn refusal(status: StatusCode, reason: &str) -> SourceError {
    let text = format!("NATS refused a pull request: {status} {reason}");
    match status.as_u16() {
        BAD_REQUEST => SourceError::fatal(text.trim_end()),
        _ => SourceError::transient(text.trim_end()),
    }
}

/// The server writes zero or -1 for no limit.
pub(super) fn positive<T: TryFrom<i64>>(limit: i64) -> Option<T> {
    T::try_from(limit).ok().filter(|_| limit > 0)
}
