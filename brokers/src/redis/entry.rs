//! An entry of a stream, and how replies spell it.
//!
//! The client's own type wants field names that are UTF-8 and distinct. One entry that broke this
//! rule would fail the whole read, and strand every entry that came with it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use pushpace::pull::SourceError;
use redis::Value;

/// An entry of a stream: its id and its fields. Cloning it is cheap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry(Arc<Parts>);

#[derive(Debug, PartialEq, Eq)]
struct Parts {
    id: String,
    fields: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Entry {
    /// Its id, such as `1700000000000-0`.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// The value of the first field of this name.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.fields().find(|(field, _)| *field == name.as_ref()).map(|(_, value)| value)
    }

    /// Every name and value, in the order in which they were added.
    pub fn fields(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> {
        self.0.fields.iter().map(|(name, value)| (&name[..], &value[..]))
    }

    /// The same under another id, with the fields whose names it `keeps`.
    pub(super) fn remade(&self, id: &str, keeps: impl Fn(&[u8]) -> bool) -> Self {
        let fields = self.0.fields.iter().filter(|(name, _)| keeps(name)).cloned().collect();
        Self(Arc::new(Parts { id: id.to_owned(), fields }))
    }

    pub(super) fn text(&self, name: &str) -> Option<String> {
        self.get(name).map(|value| String::from_utf8_lossy(value).into_owned())
    }

    /// When it was added. `None` for an id that its publisher chose and that is plainly no time.
    pub(super) fn added(&self) -> Option<SystemTime> {
        const YEAR_2001_TO_2286: std::ops::Range<u64> = 1_000_000_000_000..10_000_000_000_000;
        let millis = self.id().split_once('-')?.0.parse().ok()?;
        (YEAR_2001_TO_2286.contains(&millis))
            .then(|| SystemTime::UNIX_EPOCH + Duration::from_millis(millis))
    }

    /// The entries in a reply to `XCLAIM` or `XRANGE`.
    pub(super) fn list(reply: Value) -> Result<Vec<Self>, SourceError> {
        let Value::Array(entries) = reply else {
            return Err(malformed());
        };
        entries.into_iter().map(|entry| Self::parse(entry).ok_or_else(malformed)).collect()
    }

    /// The entries in a reply to `XREADGROUP` on one stream, in either version of the protocol.
    pub(super) fn list_of_stream(reply: Value) -> Result<Vec<Self>, SourceError> {
        let entries = match reply {
            Value::Nil => return Ok(Vec::new()),
            Value::Map(mut streams) => streams.pop().map(|(_name, entries)| entries),
            Value::Array(mut streams) => streams.pop().and_then(pair).map(|[_name, list]| list),
            _ => None,
        };
        Self::list(entries.ok_or_else(malformed)?)
    }

    fn parse(entry: Value) -> Option<Self> {
        let [id, Value::Array(flat)] = pair(entry)? else {
            return None;
        };
        let id = String::from_utf8(bytes(id)?).ok()?;
        let (mut flat, mut fields) = (flat.into_iter(), Vec::new());
        while let Some(name) = flat.next() {
            fields.push((bytes(name)?, bytes(flat.next()?)?));
        }
        Some(Self(Arc::new(Parts { id, fields })))
    }
}

fn pair(value: Value) -> Option<[Value; 2]> {
    value.into_sequence().ok()?.try_into().ok()
}

fn bytes(value: Value) -> Option<Vec<u8>> {
    match value {
        Value::BulkString(bytes) => Some(bytes),
        _ => None,
    }
}

fn malformed() -> SourceError {
    SourceError::fatal("a reply is not a list of stream entries as Redis 7 and later send them")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(bytes: &[u8]) -> Value {
        Value::BulkString(bytes.to_vec())
    }

    fn entries(id: &str, flat: &[&[u8]]) -> Value {
        let fields = Value::Array(flat.iter().copied().map(text).collect());
        Value::Array(vec![Value::Array(vec![text(id.as_bytes()), fields])])
    }

    #[test]
    fn both_protocols_give_every_field_in_order() {
        let list = entries("1700000000000-3", &[b"a", b"1", b"\xff", b"2", b"a", b"3"]);
        let resp2 = Value::Array(vec![Value::Array(vec![text(b"s"), list.clone()])]);
        let resp3 = Value::Map(vec![(text(b"s"), list)]);
        for reply in [resp2, resp3] {
            let entry = Entry::list_of_stream(reply).unwrap().remove(0);
            assert_eq!((entry.id(), entry.fields().len()), ("1700000000000-3", 3));
            assert_eq!([entry.get("a"), entry.get(b"\xff")], [Some(&b"1"[..]), Some(b"2")]);
        }
    }

    #[test]
    fn only_an_id_that_looks_like_a_time_is_an_origin() {
        let added = |id| Entry::list(entries(id, &[])).unwrap()[0].added();
        let then = SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000);
        assert_eq!(added("1700000000000-0"), Some(then));
        assert_eq!([added("7-1"), added("18446744073709551615-0")], [None, None]);
    }

    #[test]
    fn a_reply_of_another_shape_is_an_error() {
        assert!(Entry::list(entries("1-0", &[b"name without a value"])).is_err());
        assert!(Entry::list_of_stream(Value::Okay).is_err());
    }
}
