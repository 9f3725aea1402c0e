//! The subjects that a consumer takes.

use async_nats::jetstream::Context;
use async_nats::jetstream::consumer::Info;
use pushpace::pull::SourceError;
use serde_json::{Value, json};

/// With none, it takes every subject.
pub(super) struct Filters(Vec<String>);

impl Filters {
    /// The client's own type has the list of filters only with a feature that the program chooses.
    pub(super) async fn of(jetstream: &Context, consumer: &Info) -> Result<Self, SourceError> {
        let subject = format!("CONSUMER.INFO.{}.{}", consumer.stream_name, consumer.name);
        let info: Value =
            jetstream.request(subject, &json!({})).await.map_err(SourceError::transient)?;
        let config = info.get("config").ok_or_else(|| SourceError::transient(info.to_string()))?;
        let list = config["filter_subjects"].as_array().into_iter().flatten();
        let all = list.chain([&config["filter_subject"]]).filter_map(Value::as_str);
        Ok(Self(all.filter(|filter| !filter.is_empty()).map(str::to_owned).collect()))
    }

    pub(super) fn take(&self, subject: &str) -> bool {
        self.0.is_empty() || self.0.iter().any(|filter| covers(filter, subject))
    }

    /// A stream that only mirrors another has no subjects of its own.
    pub(super) fn take_all_of(&self, subjects: &[String]) -> bool {
        self.0.is_empty() || !subjects.is_empty() && subjects.iter().all(|it| self.take(it))
    }
}

/// Whether the filter takes all that the subject stands for. Either may have wildcards.
fn covers(filter: &str, subject: &str) -> bool {
    let mut tokens = subject.split('.');
    for wanted in filter.split('.') {
        match (wanted, tokens.next()) {
            (">", Some(_)) => return true,
            ("*", Some(token)) if token != ">" => {}
            (wanted, Some(token)) if wanted == token => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_covers_a_subject_token_by_token() {
        for (filter, subject) in [("a.*", "a.b"), ("a.>", "a.b.c"), ("a.>", "a.*"), ("a", "a")] {
            assert!(covers(filter, subject), "{filter} {subject}");
        }
        for (filter, subject) in [("a.*", "a.b.c"), ("a.>", "a"), ("a.*", "a.>"), ("a.b", "a.*")] {
            assert!(!covers(filter, subject), "{filter} {subject}");
        }
    }
}
