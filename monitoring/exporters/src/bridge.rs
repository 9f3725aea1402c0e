//! Passes what is recorded through `metrics` 0.25, which pushpace uses, on to `metrics` 0.24.
//!
//! Each version of that crate has a global recorder of its own, so a recorder built on 0.24 hears
//! nothing from pushpace. Install yours as usual, and then `metrics::set_global_recorder(Bridge)`.
//! It needs `metrics_024 = { package = "metrics", version = "0.24" }` in Cargo.toml.

use std::sync::Arc;

use metrics::{Counter, CounterFn, Gauge, GaugeFn, Histogram, HistogramFn};
use metrics::{Key, KeyName, Metadata, Recorder, SharedString, Unit};
use metrics_024::{self as old, with_recorder};

/// A recorder for `metrics` 0.25 that forwards to the one installed for 0.24.
pub struct Bridge;

static METADATA: old::Metadata<'static> = old::Metadata::new("bridge", old::Level::INFO, None);

fn old_key(key: &Key) -> old::Key {
    let labels = key.labels().map(|it| old::Label::new(it.key().to_owned(), it.value().to_owned()));
    old::Key::from_parts(key.name().to_owned(), labels.collect::<Vec<_>>())
}

macro_rules! forward {
    ($describe:ident, $register:ident, $handle:ident) => {
        fn $describe(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
            let unit = unit.and_then(|unit| old::Unit::from_string(unit.as_str()));
            let (name, help) = (name.as_str().to_owned(), help.into_owned());
            with_recorder(|recorder| recorder.$describe(name.into(), unit, help.into()));
        }

        fn $register(&self, key: &Key, _: &Metadata<'_>) -> $handle {
            let handle = with_recorder(|recorder| recorder.$register(&old_key(key), &METADATA));
            $handle::from_arc(Arc::new(Old(handle)))
        }
    };
}

impl Recorder for Bridge {
    forward!(describe_counter, register_counter, Counter);
    forward!(describe_gauge, register_gauge, Gauge);
    forward!(describe_histogram, register_histogram, Histogram);
}

/// A handle of the old version, behind the traits of the new.
struct Old<H>(H);

impl CounterFn for Old<old::Counter> {
    fn increment(&self, value: u64) {
        self.0.increment(value);
    }

    fn absolute(&self, value: u64) {
        self.0.absolute(value);
    }
}

impl GaugeFn for Old<old::Gauge> {
    fn increment(&self, value: f64) {
        self.0.increment(value);
    }

    fn decrement(&self, value: f64) {
        self.0.decrement(value);
    }

    fn set(&self, value: f64) {
        self.0.set(value);
    }
}

impl HistogramFn for Old<old::Histogram> {
    fn record(&self, value: f64) {
        self.0.record(value);
    }
}
