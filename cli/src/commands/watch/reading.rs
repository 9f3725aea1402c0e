//! One buffer's metrics at one scrape. Its fields are the keys of the JSON and the CSV.

use std::collections::BTreeMap;

use serde::Serialize;

use super::exposition::Sample;

/// The labels that tell one buffer's series apart. Any other was added by the service or by a
/// gateway, and tells apart buffers of one name.
const OWN_LABELS: [&str; 11] = [
    "partition",
    "buffer",
    "le",
    "model",
    "of",
    "outcome",
    "percentile",
    "policy",
    "reason",
    "state",
    "verdict",
];
pub const PERCENTILES: [&str; 3] = ["p50", "p90", "p99"];

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Percentiles {
    p50: Option<f64>,
    p90: Option<f64>,
    p99: Option<f64>,
}

impl Percentiles {
    /// In the order of [`PERCENTILES`].
    pub fn all(self) -> [Option<f64>; 3] {
        [self.p50, self.p90, self.p99]
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Reading {
    pub time: String,
    pub buffer: String,
    pub labels: String,
    pub policy: Option<String>,
    pub state: String,
    pub restarted: bool,
    pub offered_per_s: Option<f64>,
    pub throughput_per_s: Option<f64>,
    pub lost_per_s: Option<f64>,
    pub offered: Option<u64>,
    pub completed: Option<u64>,
    pub discarded: Option<u64>,
    pub returned: Option<u64>,
    pub upstream: Option<u64>,
    pub waiting: Option<u64>,
    pub running: Option<u64>,
    pub capacity: Option<u64>,
    pub workers: Option<u64>,
    pub workers_needed: Option<u64>,
    pub demand_per_s: Option<f64>,
    pub demand_censored: bool,
    pub utilisation: Option<f64>,
    pub headroom: Option<f64>,
    pub time_until_full_s: Option<f64>,
    pub delay_s: Option<f64>,
    pub target_s: Option<f64>,
    pub predicted_s: Percentiles,
    pub observed_s: Percentiles,
    pub end_to_end_s: Percentiles,
    pub coverage: Percentiles,
    pub drift: Option<f64>,
    pub failed: Option<u64>,
    pub rate_limit_per_s: Option<f64>,
    pub learnt_rate_per_s: Option<f64>,
    pub held_back_tenants: Option<u64>,
    pub retried: Option<u64>,
    pub given_up: Option<u64>,
    pub backlog: Option<u64>,
    pub lag_s: Option<f64>,
    pub dead_lettered: Option<u64>,
    pub source_errors: Option<u64>,
    pub predicted_end_to_end_s: Percentiles,
    pub time_to_catch_up_s: Option<f64>,
    /// A line for each item.
    pub stuck: Option<String>,
}

impl Reading {
    /// The same for the same buffer at every scrape.
    pub fn identity(&self) -> (String, String) {
        (self.buffer.clone(), self.labels.clone())
    }

    /// Items that were discarded, or returned to their senders.
    pub fn lost(&self) -> Option<u64> {
        Some(self.discarded?.saturating_add(self.returned?))
    }

    /// Predicted and observed: from publishing where that is predicted, and else in the buffer.
    pub fn latencies(&self, percentile: usize) -> [Option<f64>; 2] {
        let pair = match self.predicted_end_to_end_s.p99 {
            Some(_) => [self.predicted_end_to_end_s, self.end_to_end_s],
            None => [self.predicted_s, self.observed_s],
        };
        pair.map(|it| it.all()[percentile])
    }

    /// Fills in what takes two scrapes to know.
    pub fn follow(&mut self, earlier: &Self, seconds: f64) {
        self.restarted = self.offered.zip(earlier.offered).is_some_and(|(now, then)| now < then);
        let lost = self.lost().zip(earlier.lost()).and_then(|(now, then)| now.checked_sub(then));
        self.lost_per_s = lost.filter(|_| !self.restarted).map(|lost| lost as f64 / seconds);
    }
}

/// Every buffer in a scrape, in order of name.
pub fn readings(samples: &[Sample<'_>], time: &str) -> Vec<Reading> {
    let mut buffers = BTreeMap::<_, Series<'_>>::new();
    for sample in samples.iter().filter(|sample| sample.value.is_finite()) {
        let Some(name) = sample.labels.get("buffer") else { continue };
        let added = sample.labels.iter().filter(|(key, _)| !OWN_LABELS.contains(key));
        let added: Vec<_> = added.map(|(key, value)| format!("{key}={value}")).collect();
        buffers.entry((name.clone(), added.join(","))).or_default().0.push(sample);
    }
    let buffers = buffers.into_iter().filter(|(_, series)| series.count("state").is_some());
    buffers
        .map(|((buffer, labels), series)| Reading {
            time: time.to_owned(),
            buffer,
            labels,
            ..series.reading()
        })
        .collect()
}

/// What a time reads that will never come at the present rates.
pub const NEVER: f64 = 1e9;

/// The known values of one buffer.
#[derive(Default)]
struct Series<'a>(Vec<&'a Sample<'a>>);

impl Series<'_> {
    fn named(&self, name: &str) -> impl Iterator<Item = &Sample<'_>> {
        self.0.iter().copied().filter(move |sample| sample.name == name)
    }

    fn value(&self, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
        let has = |sample: &Sample<'_>, &(key, value): &(&str, &str)| {
            sample.labels.get(key).is_some_and(|found| found == value)
        };
        let matching = self.named(name).filter(|sample| labels.iter().all(|l| has(sample, l)));
        matching.map(|sample| sample.value).reduce(|sum, value| sum + value)
    }

    fn count(&self, name: &str) -> Option<u64> {
        self.value(name, &[]).filter(|count| *count >= 0.0).map(|count| count as u64)
    }

    fn percentiles(&self, name: &str, model: Option<&str>) -> Percentiles {
        let [p50, p90, p99] = PERCENTILES.map(|percentile| {
            let mut labels = vec![("percentile", percentile)];
            labels.extend(model.map(|model| ("model", model)));
            // A time reads zero once it is no longer known.
            self.value(name, &labels).filter(|it| *it > 0.0 || !name.ends_with("_seconds"))
        });
        Percentiles { p50, p90, p99 }
    }

    fn label(&self, name: &str, key: &str, rank: impl Fn(&str, f64) -> f64) -> Option<String> {
        let values = self.named(name).filter_map(|s| Some((s.labels.get(key)?, s.value)));
        let ranked = values.map(|(label, value)| (label, rank(label, value)));
        let best = ranked.filter(|(_, rank)| *rank > 0.0).max_by(|a, b| a.1.total_cmp(&b.1));
        best.map(|(label, _)| label.clone())
    }

    fn reading(&self) -> Reading {
        let value = |name| self.value(name, &[]);
        // These read zero once there is none.
        let positive = |name| value(name).filter(|value| *value > 0.0);
        // Buffers that share a name may be in several states at once.
        let worst = |state: &str, buffers: f64| buffers.min(1.0) * f64::from(severity(state));
        Reading {
            policy: self.label("open_buffers", "policy", |_, open| open + 1.0),
            state: self.label("state", "state", worst).unwrap_or_else(|| "ended".to_owned()),
            offered_per_s: value("offered_per_second"),
            throughput_per_s: value("throughput_per_second"),
            offered: self.count("offered_total"),
            completed: self.count("handled_total"),
            discarded: self.count("discarded_total"),
            returned: self.count("returned_total"),
            upstream: self.count("upstream_items"),
            waiting: self.count("waiting_items"),
            running: self.count("running_items"),
            capacity: self.count("capacity_items"),
            workers: self.count("workers"),
            workers_needed: self.count("workers_needed"),
            demand_per_s: value("demand_per_second"),
            demand_censored: value("demand_censored").is_some_and(|censored| censored > 0.0),
            utilisation: value("utilisation_ratio"),
            headroom: value("headroom_ratio"),
            time_until_full_s: value("time_until_full_seconds").filter(|it| *it < NEVER),
            delay_s: value("delay_seconds"),
            target_s: positive("target_seconds"),
            predicted_s: self.percentiles("predicted_system_time_seconds", Some("next_item")),
            observed_s: self.percentiles("observed_system_time_seconds", None),
            end_to_end_s: self.percentiles("observed_end_to_end_time_seconds", None),
            coverage: self.percentiles("forecast_coverage_ratio", None),
            drift: value("forecast_drift_ratio"),
            failed: (value("handled_total").zip(self.value("handled_total", &[("outcome", "ok")])))
                .map(|(all, ok)| (all - ok) as u64),
            rate_limit_per_s: positive("rate_limit_per_second"),
            learnt_rate_per_s: positive("learnt_rate_per_second"),
            held_back_tenants: self.count("held_back_tenants"),
            retried: self.count("retried_total"),
            given_up: self.count("given_up_total"),
            backlog: self.count("source_backlog_items"),
            lag_s: value("source_lag_seconds"),
            dead_lettered: (self.value("source_settled_total", &[("verdict", "dead_lettered")]))
                .map(|count| count as u64),
            source_errors: self.count("source_errors_total"),
            predicted_end_to_end_s: self.percentiles("predicted_end_to_end_time_seconds", None),
            time_to_catch_up_s: value("time_to_catch_up_seconds"),
            ..Reading::default()
        }
    }
}

/// From 1 up. A state that a later version adds counts as a warning.
pub fn severity(state: &str) -> u8 {
    match state {
        "warming_up" | "ended" => 1,
        "healthy" => 2,
        "falling_behind" | "late" => 4,
        "throttled" => 5,
        "paused" => 6,
        "saturated" => 7,
        "target_unreachable" => 8,
        "failing" | "stuck" => 9,
        "circuit_open" => 10,
        "source_unreachable" => 11,
        "stalled" => 12,
        _ => 3,
    }
}
