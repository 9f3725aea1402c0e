//! One delivery, and the answers to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::try_join_all;
use lapin::options::{BasicAckOptions, BasicNackOptions, BasicRejectOptions};
use pushpace::pull::{Delivery, SourceError};

use super::Message;
use super::session::{Session, call};

/// Names one delivery to the server.
#[derive(Clone, Debug)]
pub struct Receipt {
    pub(super) message: Message,
    pub(super) session: Arc<Session>,
    /// How many deliveries of its subscription have yet to be answered.
    unanswered: Arc<AtomicUsize>,
}

#[derive(Clone, Copy)]
pub(super) enum Answer {
    Ack,
    /// To the queue's dead-letter exchange, or to nowhere.
    Reject,
    /// Back to the queue, as a failed delivery.
    Retry,
    /// Back to the queue. From RabbitMQ 4.3 this does not count towards the delivery limit.
    HandBack,
}

impl Receipt {
    pub(super) fn new(
        delivery: lapin::message::Delivery,
        session: &Arc<Session>,
        unanswered: &Arc<AtomicUsize>,
    ) -> Self {
        unanswered.fetch_add(1, Ordering::Relaxed);
        let (session, unanswered) = (session.clone(), unanswered.clone());
        Self { message: Message::new(delivery), session, unanswered }
    }

    /// Whether it can still be answered. A second answer would make the server close the channel.
    pub(super) fn is_open(&self) -> bool {
        self.session.is_live() && self.message.0.acker.usable()
    }

    /// Whether a queue with this delivery limit drops the message if it goes back once more.
    pub(super) fn is_last(&self, limit: Option<u32>) -> bool {
        limit.is_some_and(|limit| self.message.earlier_deliveries() >= limit.max(1))
    }

    pub(super) fn into_delivery(self) -> Delivery<Message, Self> {
        let message = self.message.clone();
        let (attempt, origin) =
            (message.earlier_deliveries().saturating_add(1), message.published());
        let delivery = Delivery::new(message, self).with_attempt(attempt);
        match origin {
            Some(origin) => delivery.with_origin(origin),
            None => delivery,
        }
    }

    /// AMQP numbers only deliveries, so the publisher's id is the best that there is.
    pub(super) fn position(&self, queue: &str) -> String {
        match self.message.properties().message_id() {
            Some(id) => format!("{queue}/{id}"),
            None => format!("{queue}, delivery {}", self.message.0.delivery_tag),
        }
    }

    async fn answer(&self, answer: Answer) -> lapin::Result<bool> {
        self.unanswered.fetch_sub(1, Ordering::Relaxed);
        let acker = &self.message.0.acker;
        match answer {
            Answer::Ack => acker.ack(BasicAckOptions::default()).await,
            Answer::Reject => acker.reject(BasicRejectOptions { requeue: false }).await,
            Answer::Retry => acker.reject(BasicRejectOptions { requeue: true }).await,
            Answer::HandBack => {
                acker.nack(BasicNackOptions { requeue: true, multiple: false }).await
            }
        }
    }
}

/// Answers those that are still open, which are all of the one live session.
pub(super) async fn answer_all(mut answers: Vec<(&Receipt, Answer)>) -> Result<(), SourceError> {
    answers.retain(|(receipt, _)| receipt.is_open());
    let Some(session) = answers.first().map(|(receipt, _)| &receipt.session) else {
        return Ok(());
    };
    let _allowed = session.answering.read().await;
    let sent = call(try_join_all(answers.iter().map(|(receipt, how)| receipt.answer(*how)))).await;
    // It is not known which answers were lost, and none can be sent again.
    sent.map(drop).inspect_err(|_| session.abandon())
}
