//! Turns one of OTLP's batches into a flat JSON object for each span.

use serde::Deserialize;
use serde_json::{Map, Value};

/// By their numbers in OTLP, under the names that Zipkin has for them too.
const KINDS: [&str; 6] = ["UNSPECIFIED", "INTERNAL", "SERVER", "CLIENT", "PRODUCER", "CONSUMER"];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Batch {
    resource_spans: Vec<ResourceSpans>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ResourceSpans {
    resource: Resource,
    #[serde(alias = "instrumentationLibrarySpans")]
    scope_spans: Vec<ScopeSpans>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Resource {
    attributes: Vec<Attribute>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ScopeSpans {
    spans: Vec<Span>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Span {
    name: String,
    kind: Value,
    start_time_unix_nano: Value,
    end_time_unix_nano: Value,
    attributes: Vec<Attribute>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Attribute {
    key: String,
    /// Its one key names its type, as in `stringValue`.
    value: Map<String, Value>,
}

pub fn spans(batch: &str) -> serde_json::Result<Vec<String>> {
    let mut flat = Vec::new();
    for of_resource in serde_json::from_str::<Batch>(batch)?.resource_spans {
        for span in of_resource.scope_spans.into_iter().flat_map(|scope| scope.spans) {
            let kind = match span.kind.as_str() {
                Some(name) => name.trim_start_matches("SPAN_KIND_"),
                None => KINDS.get(span.kind.as_u64().unwrap_or(0) as usize).unwrap_or(&KINDS[0]),
            };
            let mut fields = Map::from_iter([
                ("name".to_owned(), span.name.into()),
                ("kind".to_owned(), kind.into()),
                ("startTimeUnixNano".to_owned(), span.start_time_unix_nano),
                ("endTimeUnixNano".to_owned(), span.end_time_unix_nano),
            ]);
            for Attribute { key, value } in
                span.attributes.iter().chain(&of_resource.resource.attributes)
            {
                fields.entry(key).or_insert(value.values().next().cloned().unwrap_or_default());
            }
            flat.push(Value::Object(fields).to_string());
        }
    }
    Ok(flat)
}
