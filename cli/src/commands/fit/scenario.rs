//! A scenario file that matches a trace.

use std::time::Duration;

use anyhow::{Context, Result};
use rayon::prelude::*;

use super::law::{self, Shape};
use super::phases;
use super::profile::{Profile, gaps};
use super::sample::Sample;
use crate::duration;
use crate::output::printable;
use crate::scenario::Setup;
use crate::trace::Trace;

/// A trace does not say how many workers served it, so the scenario gets enough for this load.
const UTILISATION: f64 = 0.8;
const MAX_WORKERS: f64 = 1e6;

pub fn text(trace: &Trace, profile: &Profile) -> Result<String> {
    let items = trace.items();
    let phases = phases::split(items).into_par_iter().map(|phase| {
        let gaps = gaps(&items[phase.start.saturating_sub(1)..phase.end]);
        let arrival = law(Sample::new(gaps)?);
        let service = law(Sample::new(items[phase.clone()].iter().map(|item| item.service))?);
        let count = phase.len();
        Some(format!("\n[[phase]]\nitems = {count}\narrival = {arrival}\nservice = {service}\n"))
    });
    let phases = phases.collect::<Option<String>>().context("there are too few items")?;
    let about = toml::Value::from(printable(&format!("Fitted to {}", trace.name())));
    let workers = (profile.offered_load / UTILISATION).ceil().clamp(1.0, MAX_WORKERS);
    let capacity = Setup::default().capacity;
    Ok(format!(
        "about = {about}\n\
         # These workers are {:.0}% busy at most, on average. `pushpace plan` sizes them for a target.\n\
         workers = {workers}\n\
         capacity = {capacity}\n{phases}",
        UTILISATION * 100.0
    ))
}

fn law(sample: Sample) -> String {
    let (shape, mean) = law::ranked(&sample)[0].with_moments_of(&sample);
    let mean = duration::exact(Duration::from_secs_f64(mean));
    let parameter = match shape {
        Shape::Erlang { k } => format!(", k = {k}"),
        Shape::Lognormal { cv } | Shape::Hyperexponential { cv } => format!(", cv = {cv:.4}"),
        Shape::Constant | Shape::Exponential | Shape::Uniform => String::new(),
    };
    format!("{{ law = \"{}\", mean = \"{mean}\"{parameter} }}", shape.name())
}
