//! The arguments with which a queue was declared.
//!
//! AMQP has no way to ask for them, but the server refuses a declaration that differs and names the
//! first difference. So we declare, correct that one, and declare again. What a policy sets stays
//! hidden, and a user who may not configure the queue learns nothing.

use std::collections::BTreeMap;

use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use pushpace::pull::SourceError;

use super::session::Session;

/// That of a quorum queue, since RabbitMQ 4.0.
const DEFAULT_DELIVERY_LIMIT: u32 = 20;

#[derive(Default)]
pub(super) struct Declared {
    arguments: BTreeMap<String, String>,
    /// Whether the server has agreed that there are no others.
    is_whole: bool,
}

impl Declared {
    pub(super) async fn of(session: &Session, queue: &ShortString) -> Result<Self, SourceError> {
        let (mut declared, mut options) = (Self::default(), QueueDeclareOptions::durable());
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), AMQPValue::LongString("classic".into()));
        // An existing queue ignores this, and a new one refuses it. So we never make one, even if
        // the queue has just been deleted.
        arguments.insert("x-max-age".into(), AMQPValue::LongString("never".into()));
        while let Some(refusal) = session.declare(queue, options, &arguments).await? {
            // Its node is down, say. To go on would be to take it for a queue that we may not configure.
            if refusal.starts_with("NOT_FOUND") {
                return Err(SourceError::transient(refusal));
            }
            let Some((name, value, kind)) = difference(&refusal) else {
                return Ok(declared);
            };
            if declared.arguments.insert(name.to_owned(), value.to_owned()).is_some() {
                return Ok(declared);
            }
            match name {
                "durable" => options.durable = false,
                "auto_delete" => options.auto_delete = true,
                _ => _ = arguments.insert(name.into(), typed(value, kind)),
            }
        }
        Ok(Self { is_whole: true, ..declared })
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.arguments.get(name).map(String::as_str)
    }

    pub(super) fn is_quorum(&self) -> bool {
        self.get("x-queue-type") == Some("quorum")
    }

    pub(super) fn is_classic(&self) -> bool {
        self.is_whole && self.get("x-queue-type").is_none()
    }

    /// `None` if it is not known.
    pub(super) fn has_single_active_consumer(&self) -> Option<bool> {
        let stated = self.get("x-single-active-consumer").map(|value| value == "true");
        stated.or(self.is_whole.then_some(false))
    }

    /// How often a message may come back before the queue drops it.
    pub(super) fn delivery_limit(&self) -> Option<u32> {
        match self.get("x-delivery-limit") {
            _ if self.is_classic() => None,
            Some(limit) => limit.parse().ok(),
            None => Some(DEFAULT_DELIVERY_LIMIT),
        }
    }
}

/// The argument that a refusal names, with the queue's value for it and the type of that. `None`
/// for any other refusal, and for one that the server has cut short because the names are long.
fn difference(refusal: &str) -> Option<(&str, &str, &str)> {
    let (name, rest) = refusal.split_once("inequivalent arg '")?.1.split_once('\'')?;
    let current = rest.split_once(" but current is ")?.1.strip_suffix('\'')?;
    let (value, kind) = match current.strip_prefix("the value '") {
        Some(typed) => typed.rsplit_once("' of type '")?,
        None => (current.strip_prefix('\'')?, "longstr"),
    };
    Some((name, value, kind))
}

fn typed(value: &str, kind: &str) -> AMQPValue {
    match (kind, value.parse()) {
        ("bool", _) => AMQPValue::Boolean(value == "true"),
        ("longstr", _) | (_, Err(_)) => AMQPValue::LongString(value.into()),
        (_, Ok(number)) => AMQPValue::LongLongInt(number),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_gives_the_queues_own_value_unless_it_is_cut_short() {
        let refusal =
            |end| format!("- inequivalent arg 'x' for queue 'q': received none but {end}");
        for (end, expected) in [
            ("current is the value 'it's' of type 'longstr'", Some(("x", "it's", "longstr"))),
            ("current is the value '' of type 'longstr'", Some(("x", "", "longstr"))),
            ("current is 'quorum'", Some(("x", "quorum", "longstr"))),
            ("current is the value 'ord...", None),
            ("current is none", None),
        ] {
            assert_eq!(difference(&refusal(end)), expected);
        }
    }
}
