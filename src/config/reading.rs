//! `Deserialize`, written out for two things that the derived one does not do. Every value is read
//! from its text, because the environment has only strings. Every error names its field, because
//! most formats do not.

use std::fmt;

use serde::de::{Deserialize, DeserializeSeed, Deserializer, Error, MapAccess, Visitor};

use super::Config;
use crate::ConfigError;

impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // As a map, since under `#[serde(flatten)]` a struct is never shown the unknown fields.
        deserializer.deserialize_map(Fields)
    }
}

struct Fields;

impl<'de> Visitor<'de> for Fields {
    type Value = Config;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table of a buffer's settings")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Config, A::Error> {
        let mut config = Config::default();
        while let Some(name) = map.next_key_seed(FieldName)? {
            if config.given().any(|(given, _)| given == name) {
                return Err(Error::duplicate_field(name));
            }
            map.next_value_seed(Field { name, config: &mut config })?;
        }
        Ok(config)
    }
}

/// Fails while the format is still at the key, so that its error points at the right line.
struct FieldName;

impl<'de> DeserializeSeed<'de> for FieldName {
    type Value = &'static str;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<&'static str, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for FieldName {
    type Value = &'static str;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the name of a setting")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<&'static str, E> {
        let known = Config::FIELDS.iter().find(|field| **field == name);
        known.copied().ok_or_else(|| E::unknown_field(name, Config::FIELDS))
    }
}

/// Reads one value into its field.
struct Field<'a> {
    name: &'static str,
    config: &'a mut Config,
}

impl Field<'_> {
    fn read<E: Error>(self, text: &str, shown: impl fmt::Debug) -> Result<(), E> {
        let read = self.config.set(self.name, text.trim());
        read.map_err(|valid| E::custom(ConfigError::new(self.name, shown, valid)))
    }
}

impl<'de> DeserializeSeed<'de> for Field<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl Visitor<'_> for Field<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a string, a number or a boolean for `{}`", self.name)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<(), E> {
        self.read(text, text)
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<(), E> {
        self.read(&value.to_string(), value)
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<(), E> {
        self.read(&value.to_string(), value)
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<(), E> {
        self.read(&value.to_string(), value)
    }

    fn visit_f64<E: Error>(self, value: f64) -> Result<(), E> {
        self.read(&value.to_string(), value)
    }
}
