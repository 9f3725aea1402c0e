//! The command line of `plan`.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::builder::RangedU64ValueParser;
use pushpace::Target;

use super::demand::Demand;
use super::rates::Stream;
use super::trial::Overload;
use crate::output::Format;
use crate::scenario::MAX_WORKERS;
use crate::trace::{MAX_ROWS, TraceArgs};
use crate::{duration, exit, output, quantile, rate, scenario};

const RATES: &str = "From rates, in place of INPUT";
const WHAT_IF: &str = "What if";
const EXAMPLES: &str = "\
Examples:
  pushpace plan --arrival-rate 400 --service-time 20ms --target 250ms
  pushpace plan trace.csv --target 250ms --growth 30% --report plan.html
  pushpace plan trace.csv --target 250ms --workers 12 --load-factor 2
  pushpace plan arena/bursts --on-overload shed

The target is held end to end, over all items: neither waiting upstream nor shedding counts as
meeting it. The exit code is 1 if it cannot be met, or if the --workers given miss it.";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES, allow_negative_numbers = true)]
pub struct Args {
    /// A trace in one file or several (- reads stdin), a scenario file or a built-in scenario
    #[arg(value_name = "INPUT", conflicts_with_all = ["arrival_rate", "service_time", "service_rate", "arrival_scv", "service_scv", "items"])]
    inputs: Vec<PathBuf>,

    /// How late an item may be, end to end, such as 250ms [default: the scenario's]
    #[arg(long, value_name = "TIME", value_parser = duration::parse_positive)]
    target: Option<Duration>,

    /// The share of items that must finish within the target: 0.99, p99 or 99% [default: p99]
    #[arg(long, value_name = "SHARE", value_parser = parse_quantile)]
    target_quantile: Option<f64>,

    /// What the buffer should do when there is too much
    #[arg(long, value_enum, value_name = "ACTION", default_value_t)]
    pub(super) on_overload: Overload,

    /// The seed of the items drawn from rates or a scenario
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// Write the plan and its charts as one HTML page
    #[arg(long, value_name = "FILE.html")]
    pub(super) report: Option<PathBuf>,

    /// How to print the plan
    #[arg(long, value_enum, default_value_t)]
    pub(super) format: Format,

    /// Items a second
    #[arg(long, value_name = "RATE", help_heading = RATES, value_parser = parse_rate)]
    arrival_rate: Option<f64>,

    /// The mean time that one worker takes for an item
    #[arg(long, value_name = "TIME", help_heading = RATES, value_parser = duration::parse_positive)]
    service_time: Option<Duration>,

    /// Items a second for one worker, in place of --service-time
    #[arg(long, value_name = "RATE", help_heading = RATES, value_parser = parse_rate, conflicts_with = "service_time")]
    service_rate: Option<f64>,

    /// The variance of the gaps over their squared mean: 0 is regular, 1 Poisson, more is bursty
    #[arg(long, value_name = "X", help_heading = RATES, value_parser = scv(), default_value_t = 1.0)]
    arrival_scv: f64,

    /// The same for service times: 0 is constant, 1 exponential, and any other log-normal
    #[arg(long, value_name = "X", help_heading = RATES, value_parser = scv(), default_value_t = 1.0)]
    service_scv: f64,

    /// How many items to simulate [default: 500,000, or more for very many workers]
    #[arg(long, value_name = "N", help_heading = RATES, value_parser = count(1_000..=MAX_ROWS))]
    items: Option<usize>,

    /// Judge this many workers, instead of finding the fewest
    #[arg(long, value_name = "N", help_heading = WHAT_IF, value_parser = count(1..=MAX_WORKERS as u64))]
    pub(super) workers: Option<usize>,

    /// Plan for this multiple of the arrival rate
    #[arg(long, value_name = "X", help_heading = WHAT_IF, value_parser = factor(), default_value_t = 1.0)]
    load_factor: f64,

    /// Plan for workers this many times as fast
    #[arg(long, value_name = "X", help_heading = WHAT_IF, value_parser = factor(), default_value_t = 1.0)]
    speedup: f64,

    /// The yearly growth of the load, such as 30% or -10%; finds the month in which the target breaks
    #[arg(long, value_name = "PERCENT", help_heading = WHAT_IF, value_parser = parse_growth, allow_hyphen_values = true)]
    pub(super) growth: Option<f64>,

    #[command(flatten)]
    reading: TraceArgs,
}

impl Args {
    pub(super) fn demand(&self) -> Result<(Demand, Target)> {
        let (demand, own_target) =
            if self.inputs.is_empty() { (self.draw()?, None) } else { self.open()? };
        Ok((demand.scaled(self.load_factor, self.speedup)?, self.target(own_target)?))
    }

    fn target(&self, own: Option<Target>) -> Result<Target> {
        let latency = self.target.or(own.map(|target| target.latency()));
        let missing = || exit::usage("say how late an item may be, as in --target 250ms");
        let target = Target::new(latency.ok_or_else(missing)?);
        let quantile = self.target_quantile.or(own.map(|target| target.quantile()));
        Ok(quantile.map_or(target, |quantile| target.at_quantile(quantile)))
    }

    fn open(&self) -> Result<(Demand, Option<Target>)> {
        let [scenario] = <[_; 1]>::try_from(scenario::open_merged(&self.inputs, &self.reading)?)
            .map_err(|all| {
                let names: Vec<_> = all.into_iter().map(|it| output::printable(&it.name)).collect();
                exit::usage(format_args!(
                    "a plan is for one load; choose among {}",
                    names.join(", ")
                ))
            })?;
        if scenario.day().is_some() {
            return Err(exit::usage("a [day] is for `simulate` and `compare`"));
        }
        scenario::check_trace_flags(std::slice::from_ref(&scenario), &self.reading)?;
        let (name, target) = (output::printable(&scenario.name), scenario.setup.target);
        self.target(target)?;
        Ok((Demand::of_scenario(scenario, self.seed).context(name)?, target))
    }

    fn draw(&self) -> Result<Demand> {
        scenario::check_trace_flags(&[], &self.reading)?;
        let service =
            self.service_time.map(|it| it.as_secs_f64()).or(self.service_rate.map(f64::recip));
        let (Some(rate), Some(service)) = (self.arrival_rate, service) else {
            return Err(exit::usage(
                "give a trace or a scenario, or --arrival-rate with --service-time or --service-rate",
            ));
        };
        self.target(None)?;
        let gaps = Stream { mean: rate.recip(), scv: self.arrival_scv };
        let service = Stream { mean: service, scv: self.service_scv };
        Demand::of_rates(gaps, service, self.items, self.seed)
    }
}

fn within(
    range: RangeInclusive<f64>,
    expected: &'static str,
) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.trim().parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("expected {expected}"))
    }
}

fn parse_quantile(text: &str) -> Result<f64, String> {
    let share = Some(quantile::parse(text)?).filter(|share| (1e-9..=1.0 - 1e-9).contains(share));
    share.ok_or_else(|| "expected a share at least a billionth away from 0 and from 1".to_owned())
}

fn parse_rate(text: &str) -> Result<f64, String> {
    let rate = Some(rate::parse(text)?).filter(|rate| (1e-6..=1e9).contains(rate));
    rate.ok_or_else(|| "expected a rate above zero, from 1e-6 to 1e9 items a second".to_owned())
}

fn scv() -> impl Fn(&str) -> Result<f64, String> + Clone {
    within(0.0..=1e4, "a number from 0 to 10,000")
}

fn factor() -> impl Fn(&str) -> Result<f64, String> + Clone {
    within(1e-3..=1e3, "a factor from 0.001 to 1,000")
}

fn count(range: RangeInclusive<u64>) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(range)
}

fn parse_growth(text: &str) -> Result<f64, String> {
    match text.trim().strip_suffix('%') {
        Some(percent) => within(-99.9..=1e5, "-99.9% to 100,000%")(percent).map(|it| it / 100.0),
        // A bare 2 could be 2%, or 200%, or twice.
        None => within(-0.999..=1.0 - 1e-9, "a percentage such as 30%, or a share below 1")(text),
    }
}
