//! Reads pushpace's samples out of the Prometheus text format.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow};

const PREFIX: &str = "pushpace_";

/// One line of a scrape.
#[derive(Debug, PartialEq)]
pub struct Sample<'a> {
    /// What follows `pushpace_`.
    pub name: &'a str,
    pub labels: BTreeMap<&'a str, String>,
    pub value: f64,
}

/// The samples of `pushpace_` metrics, under any prefix that the service adds. Other lines are
/// not looked into, so a fault in another library's metrics does no harm.
pub fn parse(text: &str) -> Result<Vec<Sample<'_>>> {
    let mut samples = Vec::new();
    for (number, line) in (1u64..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let (name, rest) = split_name(line);
        let Some((before, name)) = name.rsplit_once(PREFIX) else { continue };
        let is_ours = before.is_empty() || before.ends_with(['_', ':']);
        if is_ours && rest.starts_with('{') {
            let (labels, value) = labels_and_value(&rest[1..])
                .map_err(|fault| anyhow!("line {number} of the metrics {fault}"))?;
            samples.push(Sample { name, labels, value });
        }
    }
    Ok(samples)
}

fn split_name(text: &str) -> (&str, &str) {
    let text = text.trim_start();
    let end = text.find(|c: char| !(c.is_ascii_alphanumeric() || c == '_' || c == ':'));
    let (name, rest) = text.split_at(end.unwrap_or(text.len()));
    (name, rest.trim_start())
}

fn labels_and_value(mut rest: &str) -> Result<(BTreeMap<&str, String>, f64), &'static str> {
    let mut labels = BTreeMap::new();
    loop {
        if let Some(rest) = rest.trim_start().strip_prefix('}') {
            // A timestamp or an exemplar may follow the value.
            let value = rest.split_whitespace().next().and_then(|value| value.parse().ok());
            return Ok((labels, value.ok_or("has no number for its value")?));
        }
        let (key, after) = split_name(rest);
        let quoted = after.strip_prefix('=').and_then(|after| after.trim_start().strip_prefix('"'));
        let quoted = quoted.filter(|_| !key.is_empty()).ok_or("has a malformed label")?;
        let (value, after) = unquote(quoted).ok_or("has a label with no closing quote")?;
        labels.insert(key, value);
        rest = after.trim_start().strip_prefix(',').unwrap_or(after);
    }
}

/// The text up to the closing quote, and what follows that.
fn unquote(quoted: &str) -> Option<(String, &str)> {
    let (mut text, mut chars) = (String::new(), quoted.chars());
    loop {
        match chars.next()? {
            '"' => return Some((text, chars.as_str())),
            '\\' => match chars.next()? {
                'n' => text.push('\n'),
                escaped @ ('\\' | '"') => text.push(escaped),
                other => text.extend(['\\', other]),
            },
            other => text.push(other),
        }
    }
}
