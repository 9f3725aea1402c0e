//! Where dead letters go, and the messages that a quorum queue is about to drop.

use std::time::SystemTime;

use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use pushpace::pull::{DeadLetters, Settlement, SourceError, Verdict};

use super::declared::Declared;
use super::mover::{Destination, Move};
use super::{AmqpSource, Message, Receipt};
use crate::cause;

pub(super) const ORIGIN: &str = "pushpace-origin";

pub(super) enum Place {
    Nowhere,
    Discarded,
    /// The queue's dead-letter exchange.
    Routed,
    Copied(Destination),
}

impl Place {
    pub(super) fn of(declared: &Declared) -> Self {
        declared.get("x-dead-letter-exchange").map_or(Self::Nowhere, |_| Self::Routed)
    }

    pub(super) fn term(&self) -> DeadLetters {
        match self {
            Self::Nowhere => DeadLetters::Nowhere,
            Self::Discarded => DeadLetters::Discarded,
            Self::Routed | Self::Copied(_) => DeadLetters::Kept,
        }
    }
}

impl AmqpSource {
    /// Copies dead letters to the queue `{queue}-dead`, as [`dead_letter`](Self::dead_letter) does,
    /// and creates that queue unless it exists. It is durable, and a quorum queue with no delivery
    /// limit unless the source's is a classic one. Every replica may call this at every start.
    ///
    /// # Errors
    ///
    /// If the server cannot be reached, or the queue is missing and cannot be created.
    pub async fn keep_dead_letters(self) -> Result<Self, SourceError> {
        let name = format!("{}-dead", self.queue);
        let refused = |why: &str| {
            SourceError::fatal(format!("the queue {name:?} for dead letters was not made: {why}"))
        };
        let queue = ShortString::try_new(&name).map_err(|_| refused("its name is too long"))?;
        let mut arguments = FieldTable::default();
        let kind = if self.declared.is_classic() { "classic" } else { "quorum" };
        arguments.insert("x-queue-type".into(), AMQPValue::LongString(kind.into()));
        if !self.declared.is_classic() {
            // Each replay that is cut short is a delivery. With -1, the queue would lose its order.
            arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(i32::MAX));
        }
        let (session, durable) = (self.session(), QueueDeclareOptions::durable());
        let passive = QueueDeclareOptions { passive: true, ..durable };
        if session.declare(&queue, passive, &FieldTable::default()).await?.is_some()
            && let Some(why) = session.declare(&queue, durable, &arguments).await?
        {
            return Err(refused(&why));
        }
        Ok(self.dead_letter("", name))
    }

    /// Publishes a persistent copy of each dead letter, and acknowledges the original once that is
    /// confirmed. The copy has the headers `pushpace-origin` (`exchange/routing key`),
    /// `pushpace-error`, `pushpace-attempts` and `pushpace-given-up-at`. If it reaches no queue, the
    /// consumer stops.
    #[must_use]
    pub fn dead_letter(
        mut self,
        exchange: impl Into<String>,
        routing_key: impl Into<String>,
    ) -> Self {
        let (exchange, routing_key) = (exchange.into(), routing_key.into());
        self.place = Place::Copied(Destination { exchange, routing_key });
        self
    }

    /// Says that the queue has a dead-letter exchange, to which dead letters are then rejected as
    /// they are. The source sees for itself one that the queue was declared with, if the user may
    /// configure the queue, but not one that a policy sets.
    #[must_use]
    pub fn dead_letters_routed_by_broker(mut self) -> Self {
        self.place = Place::Routed;
        self
    }

    /// Lets dead letters be destroyed. They are rejected, so a dead-letter exchange still gets them.
    #[must_use]
    pub fn discard_dead_letters(mut self) -> Self {
        self.place = Place::Discarded;
        self
    }

    /// Whether the queue would destroy this message, unasked, if the connection broke now.
    pub(super) fn is_at_risk(&self, receipt: &Receipt) -> bool {
        receipt.is_last(self.delivery_limit)
            && matches!(self.place, Place::Nowhere | Place::Copied(_))
    }

    /// Moves such messages to the dead letters, or else to the back of their queue, where their
    /// count starts again. Returns those that could not be moved.
    pub(super) async fn rescue(&self, mut at_risk: Vec<Receipt>) -> Vec<Receipt> {
        let Some(first) = at_risk.first() else {
            return at_risk;
        };
        let back = Destination::queue(self.queue.as_str());
        let (to, whither, moves) = match &self.place {
            Place::Copied(to) => (to, "the dead letters", at_risk.iter().map(spent).collect()),
            _ => (&back, "its back", at_risk.iter().map(to_the_back).collect()),
        };
        let what = format!(
            "{} messages of the queue {}, from {} on, have reached its delivery limit",
            at_risk.len(),
            self.queue,
            first.position(self.queue.as_str()),
        );
        match self.mover.move_all(to, moves).await {
            Ok(()) => {
                self.notices.warn(format!("{what}, and are moved to {whither}"));
                at_risk.clear();
            }
            Err(error) => self.notices.warn(format!("{what}, and could not be moved: {error}")),
        }
        at_risk.retain(Receipt::is_open);
        at_risk
    }
}

fn to_the_back(receipt: &Receipt) -> Move {
    (receipt.clone(), receipt.message.as_moved([]))
}

fn spent(receipt: &Receipt) -> Move {
    let deliveries = receipt.message.earlier_deliveries();
    let error = format!("it reached its queue's delivery limit, after {deliveries} deliveries");
    letter(&Settlement::new(receipt.clone(), Verdict::DeadLetter).with_error(error, deliveries))
}

pub(super) fn letter(one: &Settlement<Receipt>) -> Move {
    letter_from(&one.receipt().message, one)
}

pub(super) fn letter_from(original: &Message, one: &Settlement<Receipt>) -> Move {
    let origin = (ORIGIN, format!("{}/{}", original.exchange(), original.routing_key()));
    let now = (cause::GIVEN_UP, cause::millis(SystemTime::now()));
    let ours = cause::headers(one, cause::NAMES).into_iter().chain([origin, now]);
    let ours = ours.map(|(name, text)| (name, AMQPValue::LongString(text.into())));
    (one.receipt().clone(), original.as_copy(|name| !name.starts_with("pushpace-"), ours))
}
