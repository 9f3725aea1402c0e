//! What a handler is given.

use std::sync::Arc;

use lapin::BasicProperties;
use lapin::message::Delivery;

/// A delivered message, without the means to acknowledge it. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Message(pub(super) Arc<Delivery>);

impl Message {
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
}
