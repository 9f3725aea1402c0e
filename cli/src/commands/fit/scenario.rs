//! A scenario file that matches a trace.

use std::time::Duration;

use rayon::prelude::*;

use super::law::{self, Shape};
use super::outline;
use super::phases::{self, Steady};
use super::profile::{Profile, gaps};
use super::sample::Sample;
use crate::destination::Destination;
use crate::duration;
use crate::output::printable;
use crate::scenario::{MAX_WORKERS, Setup};
use crate::trace::Trace;

/// A trace does not say how many workers served it, so the scenario gets enough for this load.
const UTILISATION: f64 = 0.8;
const TAIL_POINTS: u32 = 2_000;

/// How closely the phases follow the arrivals.
#[derive(Clone, Copy)]
pub enum Detail {
    /// A phase for each stretch of steady rates.
    Steady,
    /// Phases for single bursts and pauses as well, up to so many.
    Bursts { phases: usize },
    /// The same for the middle of a trace that has too many bursts, repeated to its length.
    RepeatedExcerpt { items: usize, phases: usize },
}

/// `None` if the trace is too short for it.
pub fn text(trace: &Trace, profile: &Profile, detail: Detail) -> Option<String> {
    let all = trace.items();
    let (items, repeat) = match detail {
        Detail::RepeatedExcerpt { items, .. } => {
            let rounds = Some(all.len() / items).filter(|&rounds| rounds > 1)?;
            let length = all.len() / rounds;
            (&all[(all.len() - length) / 2..][..length], format!("repeat = {rounds}\n"))
        }
        _ => (all, String::new()),
    };
    let (stretches, most) = match detail {
        Detail::Steady => (phases::split(items, Steady::Both), 0),
        Detail::Bursts { phases } | Detail::RepeatedExcerpt { phases, .. } => {
            (phases::split(items, Steady::Service), phases)
        }
    };
    let services = stretches.par_iter().map(|stretch| {
        let services = Sample::new(items[stretch.clone()].iter().map(|item| item.service))?;
        Some(law(service_shape(&services), services.mean))
    });
    let services = services.collect::<Option<Vec<_>>>()?;
    let phases = outline::split(items, &stretches, most).into_par_iter().map(|phase| {
        let gaps = Sample::new(gaps(&items[phase.start.saturating_sub(1)..phase.end]))?;
        let arrival = law(gap_shape(&gaps), gaps.mean);
        let service = &services[stretches.partition_point(|stretch| stretch.end <= phase.start)];
        let count = phase.len();
        Some(format!("\n[[phase]]\nitems = {count}\narrival = {arrival}\nservice = {service}\n"))
    });
    let phases = phases.collect::<Option<String>>()?;
    let about = toml::Value::from(printable(&format!("Fitted to {}", &trace.name)));
    let workers = (profile.offered_load / UTILISATION).ceil().clamp(1.0, MAX_WORKERS as f64);
    let (capacity, mark) = (Setup::default().capacity, Destination::SCENARIO.opening);
    Some(format!(
        "{mark}, which replaces this file only while this line is its first.\n\
         about = {about}\n\
         # These workers are {:.0}% busy at most, on average. `pushpace plan` sizes them for a target.\n\
         workers = {workers}\n\
         capacity = {capacity}\n{repeat}{phases}",
        UTILISATION * 100.0
    ))
}

/// A scenario must keep the load and its variance, which a fit to the logarithms does not.
fn with_moments(shape: Shape, sample: &Sample) -> Shape {
    match shape {
        Shape::Lognormal { .. } => Shape::Lognormal { cv: sample.scv.sqrt().min(law::MAX_CV) },
        shape => shape,
    }
}

/// The best law if it passes its test. Otherwise one with the gaps' variance, which sets the waiting.
fn gap_shape(sample: &Sample) -> Shape {
    let best = law::ranked(sample)[0];
    if best.fits == Some(true) {
        with_moments(best.shape, sample)
    } else {
        Shape::with_scv(sample.scv)
    }
}

/// The best law if it passes its test. Otherwise the one that is closest in the long times, which
/// decide a latency target and which the test barely sees.
fn service_shape(sample: &Sample) -> Shape {
    let fits = law::ranked(sample);
    let (times, longest) = (sample.sorted(), sample.quantile(1.0));
    let tail_error = |shape: &Shape| -> f64 {
        let grid =
            (1..=TAIL_POINTS).map(|at| 2.0 * longest * f64::from(at) / f64::from(TAIL_POINTS));
        let seen = |time| times.partition_point(|&other| other <= time) as f64 / times.len() as f64;
        grid.map(|time| time * (shape.cdf(time / sample.mean) - seen(time)).abs()).sum()
    };
    let best = with_moments(fits[0].shape, sample);
    if fits[0].fits != Some(false) {
        return best;
    }
    let shapes = fits.iter().map(|fit| with_moments(fit.shape, sample));
    let scored = shapes.map(|shape| (tail_error(&shape), shape));
    scored.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(best, |closest| closest.1)
}

fn law(shape: Shape, mean: f64) -> String {
    let mean = duration::exact(Duration::from_secs_f64(mean));
    let parameter = match shape {
        Shape::Erlang { k } => format!(", k = {k}"),
        Shape::Lognormal { cv } | Shape::Hyperexponential { cv } => format!(", cv = {cv:.4}"),
        Shape::Constant | Shape::Exponential | Shape::Uniform => String::new(),
    };
    format!("{{ law = \"{}\", mean = \"{mean}\"{parameter} }}", shape.name())
}
