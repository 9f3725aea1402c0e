//! Writes values to whatever recorder is installed.
//!
//! Histograms go out as the counters that Prometheus would make of them. A `metrics` histogram
//! takes one call and keeps memory for every sample, so its cost would grow with the item rate.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use metrics::{IntoF64, Key, Label, Level, Metadata, SharedString, with_recorder};

use super::sums::{self, Parts};
use crate::Snapshot;
use crate::measure::Histogram;

/// The upper bounds of the buckets, in seconds, as they are labelled.
const BOUNDS: [&str; 38] = [
    "0.00001", "0.0001", "0.00025", "0.0005", "0.001", "0.0015", "0.0025", "0.0035", "0.005",
    "0.0075", "0.01", "0.015", "0.025", "0.035", "0.05", "0.075", "0.1", "0.15", "0.25", "0.35",
    "0.5", "0.75", "1", "1.5", "2.5", "3.5", "5", "7.5", "10", "15", "25", "35", "50", "75", "100",
    "250", "1000", "+Inf",
];
/// Enough for none, the global one, and a test's local ones.
const RECORDERS_REMEMBERED: usize = 4;

static METADATA: Metadata<'static> = Metadata::new("pushpace", Level::INFO, None);

/// Whether any recorder is installed. With none, a snapshot and some 300 series a second would be
/// most of what a quiet buffer costs. The facade does not say, but its stand-in has no size, and
/// gives out gauges that never look at their values.
pub(super) fn has_recorder() -> bool {
    struct Watched<'a>(&'a Cell<bool>);
    impl IntoF64 for Watched<'_> {
        fn into_f64(self) -> f64 {
            self.0.set(true);
            0.0
        }
    }
    with_recorder(|recorder| {
        let is_real = Cell::new(size_of_val(recorder) > 0);
        if !is_real.get() {
            let key = Key::from_static_name("pushpace_open_buffers");
            recorder.register_gauge(&key, &METADATA).increment(Watched(&is_real));
        }
        is_real.get()
    })
}

/// What each recorder has been told. One that is installed late is thus told all that it missed.
#[derive(Default)]
pub(super) struct Published(Vec<Ledger>);

#[derive(Default)]
struct Ledger {
    /// Its address: a recorder has no other identity.
    recorder: usize,
    /// The totals already sent, by name. Only increments go out, so that buffers of one name add
    /// up, whether they live together or one after another.
    totals: HashMap<&'static str, Vec<u64>>,
    parts: Parts,
    /// The gauges that have had a value, by name and series.
    shown: HashSet<(&'static str, usize)>,
}

impl Published {
    pub(super) fn publisher(&mut self, snapshot: &Snapshot) -> Publisher<'_> {
        let recorder = with_recorder(|recorder| std::ptr::from_ref(recorder).addr());
        let known = self.0.iter().position(|ledger| ledger.recorder == recorder);
        let index = known.unwrap_or_else(|| {
            self.0.truncate(RECORDERS_REMEMBERED - 1);
            self.0.insert(0, Ledger { recorder, ..Ledger::default() });
            0
        });
        let counts = snapshot.counts();
        Publisher {
            ledger: &mut self.0[index],
            buffer: Arc::clone(&snapshot.name),
            has_ended: snapshot.is_closed() && counts.waiting() + counts.running() == 0,
        }
    }
}

impl Ledger {
    fn increment(&mut self, name: &'static str, series: usize, total: u64) -> u64 {
        let totals = self.totals.entry(name).or_default();
        let len = totals.len().max(series + 1);
        totals.reserve_exact(len - totals.len());
        totals.resize(len, 0);
        let increment = total.saturating_sub(totals[series]);
        totals[series] += increment;
        increment
    }
}

pub(super) struct Publisher<'a> {
    ledger: &'a mut Ledger,
    buffer: Arc<str>,
    pub(super) has_ended: bool,
}

impl Publisher<'_> {
    fn key(&self, name: &'static str, labels: impl IntoIterator<Item = Label>) -> Key {
        let labels = std::iter::once(Label::new("buffer", Arc::clone(&self.buffer))).chain(labels);
        Key::from_parts(name, labels.collect::<Vec<_>>())
    }

    pub(super) fn counter(&mut self, name: &'static str, help: &'static str, total: u64) {
        self.counters(name, help, [(None, total)]);
    }

    pub(super) fn counters(
        &mut self,
        name: &'static str,
        help: &'static str,
        series: impl IntoIterator<Item = (Option<Label>, u64)>,
    ) {
        with_recorder(|recorder| {
            recorder.describe_counter(name.into(), None, SharedString::const_str(help));
            for (index, (label, total)) in series.into_iter().enumerate() {
                let increment = self.ledger.increment(name, index, total);
                (recorder.register_counter(&self.key(name, label), &METADATA)).increment(increment);
            }
        });
    }

    /// A gauge that adds up over the buffers of one name, and is zero for one that has ended.
    pub(super) fn level(
        &mut self,
        name: &'static str,
        help: &'static str,
        value: impl Into<Option<f64>>,
    ) {
        self.levels(name, help, [(None, value.into())]);
    }

    pub(super) fn levels(
        &mut self,
        name: &'static str,
        help: &'static str,
        series: impl IntoIterator<Item = (Option<Label>, Option<f64>)>,
    ) {
        with_recorder(|recorder| {
            recorder.describe_gauge(name.into(), None, SharedString::const_str(help));
            for (label, value) in series {
                let key = self.key(name, label.clone());
                let gauge = || recorder.register_gauge(&key, &METADATA);
                let label = label.map(|label| label.into_parts().1);
                let id = (self.ledger.recorder, name, Arc::clone(&self.buffer), label);
                let part = if self.has_ended { Some(0.0) } else { value };
                self.ledger.parts.set(id, gauge, part);
            }
        });
    }

    /// An estimate, which keeps its last value while it is unknown.
    pub(super) fn gauge(
        &mut self,
        name: &'static str,
        help: &'static str,
        value: impl Into<Option<f64>>,
    ) {
        self.gauges(name, help, None, [(None, value.into())]);
    }

    /// A gauge whose last value would mislead once there is none, and which then reads zero.
    pub(super) fn or_zero(&mut self, name: &'static str, help: &'static str, value: Option<f64>) {
        self.gauges(name, help, Some(0.0), [(None, value)]);
    }

    /// A series is left out until it has a value, since StatsD servers do not take NaN. A recorder
    /// cannot forget one, so from then on it reads `if_unknown`, or else its last value.
    pub(super) fn gauges(
        &mut self,
        name: &'static str,
        help: &'static str,
        if_unknown: Option<f64>,
        series: impl IntoIterator<Item = (impl IntoIterator<Item = Label>, Option<f64>)>,
    ) {
        with_recorder(|recorder| {
            recorder.describe_gauge(name.into(), None, SharedString::const_str(help));
            for (index, (labels, value)) in series.into_iter().enumerate() {
                let value = value.filter(|value| value.is_finite());
                let shown = &mut self.ledger.shown;
                shown.extend(value.and(if_unknown).map(|_| (name, index)));
                // Some recorders report a zero for a gauge that is only registered.
                if let Some(value) = value.or(if_unknown.filter(|_| shown.contains(&(name, index))))
                {
                    let gauge = recorder.register_gauge(&self.key(name, labels), &METADATA);
                    // StatsD takes a negative value as a change to the last one.
                    if value < 0.0 {
                        gauge.set(0.0);
                    }
                    gauge.set(value);
                }
            }
        });
    }

    /// It takes the names of its three families.
    pub(super) fn histogram(
        &mut self,
        [buckets, count, sum]: [&'static str; 3],
        help: &'static str,
        histogram: &Histogram,
    ) {
        let at_most = BOUNDS.map(|bound| {
            let limit =
                bound.parse().ok().and_then(|limit| Duration::try_from_secs_f64(limit).ok());
            let total = histogram.count_at_most(limit.unwrap_or(Duration::MAX));
            (Some(Label::from_static_parts("le", bound)), total)
        });
        self.counters(buckets, help, at_most);
        self.counter(count, help, histogram.count());
        // A counter holds whole numbers only.
        let micros = u64::try_from(histogram.sum().as_micros()).unwrap_or(u64::MAX);
        let increment = self.ledger.increment(sum, 0, micros);
        let id = (self.ledger.recorder, sum, Arc::clone(&self.buffer), None);
        with_recorder(|recorder| {
            recorder.describe_gauge(sum.into(), None, SharedString::const_str(help));
            let gauge = recorder.register_gauge(&self.key(sum, None), &METADATA);
            sums::add_for_good(&id, &gauge, increment);
        });
    }
}
