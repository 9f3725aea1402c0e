//! The copies of dead letters.

use futures_util::future::join_all;
use lapin::options::{BasicAckOptions, BasicPublishOptions};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Confirmation};
use pushpace::pull::{Settlement, SourceError};

use super::Receipt;
use super::session::call;
use crate::cause;
use crate::patience::worst;

pub(super) struct Destination {
    pub(super) exchange: String,
    pub(super) routing_key: String,
}

impl Destination {
    /// Copies these messages, and acknowledges each whose copy the server has confirmed.
    pub(super) async fn take(&self, dead: &[&Settlement<Receipt>]) -> Result<(), SourceError> {
        let Some(last) = dead.last() else {
            return Ok(());
        };
        // A refused publish closes its channel, and must not take the deliveries with it.
        let channel = last.receipt().session.publisher().await?;
        worst(join_all(dead.iter().map(|one| self.take_one(&channel, one))).await)
    }

    async fn take_one(
        &self,
        channel: &Channel,
        one: &Settlement<Receipt>,
    ) -> Result<(), SourceError> {
        let Self { exchange, routing_key } = self;
        let failed = |why: &str| {
            format!("a dead letter was not stored through {exchange:?} as {routing_key:?}: {why}")
        };
        let short = |name: &String| {
            ShortString::try_new(name).map_err(|_| SourceError::fatal(failed("too long a name")))
        };
        let (exchange, routing_key) = (short(exchange)?, short(routing_key)?);
        let (receipt, mandatory) =
            (one.receipt(), BasicPublishOptions { mandatory: true, ..<_>::default() });
        let (body, properties) = (receipt.message.data(), properties(one));
        let sent = channel.basic_publish(exchange, routing_key, mandatory, body, properties);
        match call(async { sent.await?.await }).await? {
            Confirmation::Ack(None) => {
                let acked = call(receipt.acker().ack(BasicAckOptions::default())).await;
                acked.map(drop).inspect_err(|_| receipt.session.abandon())
            }
            Confirmation::Ack(Some(_)) => Err(SourceError::fatal(failed("no queue is bound"))),
            _ => Err(SourceError::transient(failed("its queue refused it"))),
        }
    }
}

/// Those of the original, but for three. The copy must not expire, the server takes no user id
/// but the publisher's own, and `CC` would send the copy to the first queues again.
fn properties(one: &Settlement<Receipt>) -> BasicProperties {
    let message = &one.receipt().message;
    let original = message.properties();
    let mut headers = original.headers().clone().unwrap_or_default().inner().clone();
    headers.retain(|name, _| name.as_str() != "CC" && !name.as_str().starts_with("pushpace-"));
    let origin = ("pushpace-origin", format!("{}/{}", message.exchange(), message.routing_key()));
    for (name, value) in cause::headers(one, cause::NAMES).into_iter().chain([origin]) {
        headers.insert(name.into(), AMQPValue::LongString(value.into()));
    }
    let mut copy = BasicProperties::default().with_headers(FieldTable::from(headers));
    macro_rules! keep {
        ($($get:ident $set:ident),+) => {$(
            if let Some(value) = original.$get().to_owned() {
                copy = copy.$set(value);
            }
        )+};
    }
    keep!(
        content_type with_content_type, content_encoding with_content_encoding,
        delivery_mode with_delivery_mode, priority with_priority,
        correlation_id with_correlation_id, reply_to with_reply_to, message_id with_message_id,
        timestamp with_timestamp, kind with_type, app_id with_app_id
    );
    copy
}
