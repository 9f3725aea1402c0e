//! What a handler is given.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use lapin::BasicProperties;
use lapin::message::Delivery;
use lapin::types::{AMQPValue, FieldTable, ShortString};

/// On a message that was moved to the back of its queue: its first exchange and routing key.
const FIRST_ROUTE: &str = "pushpace-route";

/// A delivered message, without the means to acknowledge it. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Message(pub(super) Arc<Delivery>);

impl Message {
    pub(super) fn new(mut delivery: Delivery) -> Self {
        if let Some(AMQPValue::FieldArray(route)) = header(&delivery.properties, FIRST_ROUTE)
            && let [exchange, key] = route.as_slice()
            && let Some(route) = short(exchange).zip(short(key))
        {
            (delivery.exchange, delivery.routing_key) = route;
        }
        Self(Arc::new(delivery))
    }

    /// Its body.
    pub fn data(&self) -> &[u8] {
        &self.0.data
    }

    /// Its properties and headers.
    pub fn properties(&self) -> &BasicProperties {
        &self.0.properties
    }

    /// The exchange to which it was published.
    pub fn exchange(&self) -> &str {
        self.0.exchange.as_str()
    }

    /// The routing key with which it was published.
    pub fn routing_key(&self) -> &str {
        self.0.routing_key.as_str()
    }

    /// Whether the server may have delivered it before.
    pub fn is_redelivered(&self) -> bool {
        self.0.redelivered
    }

    pub(super) fn text(&self, name: &str) -> Option<String> {
        header(self.properties(), name).and_then(text)
    }

    /// A quorum queue counts earlier deliveries. A classic one only tells whether there were any.
    pub(super) fn earlier_deliveries(&self) -> u32 {
        match self.is_redelivered() {
            true => self.number("x-delivery-count").unwrap_or(1).clamp(1, u32::MAX.into()) as u32,
            false => 0,
        }
    }

    /// The server's own stamp, if it is set to add one, or else the publisher's, in whole seconds.
    pub(super) fn published(&self) -> Option<SystemTime> {
        let since_epoch = (self.number("timestamp_in_ms").map(Duration::from_millis))
            .or_else(|| self.properties().timestamp().map(Duration::from_secs))?;
        SystemTime::UNIX_EPOCH.checked_add(since_epoch).filter(|_| !since_epoch.is_zero())
    }

    fn number(&self, name: &str) -> Option<u64> {
        match *header(self.properties(), name)? {
            AMQPValue::LongLongInt(number) => number.try_into().ok(),
            AMQPValue::LongInt(number) => number.try_into().ok(),
            AMQPValue::LongUInt(number) => Some(number.into()),
            _ => None,
        }
    }

    /// The properties for a copy that takes this one's place at the back of its queue.
    pub(super) fn as_moved(
        &self,
        more: impl IntoIterator<Item = (&'static str, AMQPValue)>,
    ) -> BasicProperties {
        let route =
            [self.exchange(), self.routing_key()].map(|it| AMQPValue::LongString(it.into()));
        let route = (FIRST_ROUTE, AMQPValue::FieldArray(Vec::from(route).into()));
        self.as_copy(|_| true, more.into_iter().chain([route]))
    }

    /// The properties for a copy, with the headers that it `keeps` and some more. It is persistent
    /// and does not expire. The server takes no user id but the publisher's own, and `CC` would
    /// send the copy to the first queues again.
    pub(super) fn as_copy(
        &self,
        keeps: impl Fn(&str) -> bool,
        more: impl IntoIterator<Item = (&'static str, AMQPValue)>,
    ) -> BasicProperties {
        let original = self.properties();
        let mut headers = original.headers().clone().unwrap_or_default().inner().clone();
        headers.retain(|name, _| {
            !matches!(name.as_str(), "CC" | "x-delivery-count") && keeps(name.as_str())
        });
        headers.extend(more.into_iter().map(|(name, value)| (name.into(), value)));
        let mut copy = BasicProperties::default()
            .with_headers(FieldTable::from(headers))
            .with_delivery_mode(2);
        macro_rules! keep {
            ($($get:ident $set:ident),+) => {$(
                if let Some(value) = original.$get().to_owned() {
                    copy = copy.$set(value);
                }
            )+};
        }
        keep!(
            content_type with_content_type, content_encoding with_content_encoding,
            priority with_priority, correlation_id with_correlation_id, reply_to with_reply_to,
            message_id with_message_id, timestamp with_timestamp, kind with_type,
            app_id with_app_id
        );
        copy
    }
}

pub(super) fn header<'a>(properties: &'a BasicProperties, name: &str) -> Option<&'a AMQPValue> {
    properties.headers().as_ref()?.inner().get(name)
}

/// Some clients send a text as bytes.
pub(super) fn text(value: &AMQPValue) -> Option<String> {
    let bytes = match value {
        AMQPValue::LongString(text) => text.as_bytes(),
        AMQPValue::ByteArray(bytes) => bytes.as_slice(),
        _ => return None,
    };
    Some(String::from_utf8_lossy(bytes).into_owned())
}

pub(super) fn short(value: &AMQPValue) -> Option<ShortString> {
    ShortString::try_new(text(value)?).ok()
}
