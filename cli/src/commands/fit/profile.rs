//! What `fit` finds in a trace.

use anyhow::{Context, Result};
use serde::Serialize;

use super::bursts::Burstiness;
use super::law::{self, Fit};
use super::sample::Sample;
use crate::item::{Item, Rates};
use crate::progress;
use crate::trace::{ReadAs, Trace};

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename = "trace")]
pub struct Profile {
    #[serde(skip)]
    pub name: String,
    pub items: usize,
    pub duration_s: f64,
    pub arrival_rate_per_s: f64,
    pub service_rate_per_s: f64,
    pub offered_load: f64,
    pub gap_s: Times,
    pub service_s: Times,
    pub burstiness: Burstiness,
    pub read_as: ReadAs,
}

#[derive(Debug, Serialize)]
pub struct Times {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub max: f64,
    pub scv: f64,
    pub autocorrelation: Option<f64>,
    pub best_law: &'static str,
    pub laws: Vec<Fit>,
    #[serde(skip)]
    pub sample: Sample,
}

pub fn gaps(items: &[Item]) -> impl Iterator<Item = u64> {
    items.windows(2).map(|pair| pair[1].arrival - pair[0].arrival)
}

impl Profile {
    pub fn new(trace: &Trace) -> Result<Self> {
        let items = trace.items();
        let rates = Rates::of(items.iter().copied())?;
        let progress = progress::bar("Fitting", 3);
        let times = |sample: Option<Sample>| {
            let times = sample.map(Times::new).context("there are too few items");
            progress.inc(1);
            times
        };
        let (gap_s, service_s) = rayon::join(
            || times(Sample::new(gaps(items))),
            || times(Sample::new(trace.measured().map(|item| item.service))),
        );
        let (gap_s, service_s) = (gap_s?, service_s?);
        Ok(Self {
            name: trace.name.to_owned(),
            items: items.len(),
            duration_s: rates.duration,
            arrival_rate_per_s: rates.arrival_rate,
            service_rate_per_s: service_s.mean.recip(),
            offered_load: rates.arrival_rate * service_s.mean,
            gap_s,
            service_s,
            burstiness: Burstiness::new(items, trace.ties),
            read_as: trace.read_as.clone(),
        })
    }
}

impl Times {
    fn new(sample: Sample) -> Self {
        let laws = law::ranked(&sample);
        let [p50, p90, p99, max] = [0.5, 0.9, 0.99, 1.0].map(|share| sample.quantile(share));
        let Sample { mean, scv, autocorrelation, .. } = sample;
        let best_law = laws[0].shape.name();
        Self { mean, p50, p90, p99, max, scv, autocorrelation, best_law, laws, sample }
    }
}
