//! Turns one of OTLP's batches into a flat JSON object for each span.

use serde::Deserialize;
use serde_json::{Value, json};

/// By their numbers in OTLP, under the names that Zipkin has for them too.
const KINDS: [&str; 6] = ["UNSPECIFIED", "INTERNAL", "SERVER", "CLIENT", "PRODUCER", "CONSUMER"];
const STATUSES: [&str; 3] = ["UNSET", "OK", "ERROR"];

/// Any level of a batch: the whole, a resource's spans, a scope's, or one span.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Level {
    #[serde(alias = "resourceSpans", alias = "scopeSpans", alias = "instrumentationLibrarySpans")]
    spans: Vec<Level>,
    resource: Value,
    name: String,
    kind: Value,
    status: Value,
    start_time_unix_nano: Value,
    end_time_unix_nano: Value,
    attributes: Vec<Value>,
}

pub fn spans(batch: &str) -> serde_json::Result<Vec<String>> {
    let mut flat = Vec::new();
    for Level { spans: scopes, resource, .. } in serde_json::from_str::<Level>(batch)?.spans {
        for span in scopes.into_iter().flat_map(|scope| scope.spans) {
            let mut fields = json!({
                "name": span.name,
                "kind": name(&span.kind, &KINDS),
                "startTimeUnixNano": span.start_time_unix_nano,
                "endTimeUnixNano": span.end_time_unix_nano,
                "status.code": name(&span.status["code"], &STATUSES),
            });
            let shared = resource["attributes"].as_array().into_iter().flatten();
            for attribute in span.attributes.iter().chain(shared) {
                // The one key of a value names its type, as in `stringValue`.
                let value = attribute["value"].as_object().and_then(|it| it.values().next());
                if let (Some(key), Some(value)) = (attribute["key"].as_str(), value)
                    && fields[key].is_null()
                {
                    fields[key] = value.clone();
                }
            }
            flat.push(fields.to_string());
        }
    }
    Ok(flat)
}

/// The short name of a constant that is given by its number, or in full as `SPAN_KIND_SERVER`.
fn name<'a>(constant: &'a Value, names: &[&'a str]) -> &'a str {
    let numbered = || names.get(constant.as_u64()? as usize).copied();
    constant.as_str().and_then(|it| it.rsplit('_').next()).or_else(numbered).unwrap_or(names[0])
}
