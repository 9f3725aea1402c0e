//! CSV with the same keys and values as the JSON.

use std::collections::HashSet;

use anyhow::Result;
use serde::Serialize;
use serde_json::{Map, Value};

use super::printable;

/// One row for an object, or a row for each element of an array. Nested keys are joined with
/// dots, as in `system_s.p99`, and a missing value is an empty cell.
pub fn csv(data: &impl Serialize) -> Result<String> {
    let records = match serde_json::to_value(data)? {
        Value::Array(records) => records,
        record => vec![record],
    };
    let mut columns = Map::new();
    let mut rows = Vec::with_capacity(records.len());
    for record in records {
        let mut row = Map::new();
        flatten(String::new(), record, &mut row);
        for key in row.keys().filter(|key| !key.is_empty()) {
            columns.entry(key).or_insert(Value::Null);
        }
        rows.push(row);
    }
    // An object that is null in one row must not add a column beside its own fields.
    let parents: HashSet<&str> =
        columns.keys().flat_map(|key| key.match_indices('.').map(|(dot, _)| &key[..dot])).collect();
    let is_parent = |key: &str| {
        parents.contains(key) && rows.iter().all(|row| row.get(key).is_none_or(Value::is_null))
    };
    let keys: Vec<_> = columns.keys().filter(|key| !is_parent(key)).collect();
    let mut writer = ::csv::Writer::from_writer(Vec::new());
    writer.write_record(keys.iter().map(|key| inert(key)))?;
    for row in &rows {
        writer.write_record(keys.iter().map(|key| match row.get(*key) {
            None | Some(Value::Null) => String::new(),
            Some(Value::String(text)) => inert(text),
            Some(other) => other.to_string(),
        }))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

fn flatten(path: String, value: Value, row: &mut Map<String, Value>) {
    let dot = if path.is_empty() { "" } else { "." };
    match value {
        Value::Object(fields) => {
            for (key, field) in fields {
                flatten(format!("{path}{dot}{key}"), field, row);
            }
        }
        Value::Array(elements) => {
            for (index, element) in elements.into_iter().enumerate() {
                flatten(format!("{path}{dot}{index}"), element, row);
            }
        }
        leaf => {
            row.insert(path, leaf);
        }
    }
}

/// Text that a spreadsheet will not run as a formula.
fn inert(text: &str) -> String {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']);
    format!("{}{}", if is_formula { "'" } else { "" }, printable(text))
}
