//! The flags that override a scenario's settings.

use std::time::Duration;

use anyhow::Result;
use pushpace::Target;
use pushpace::policy::Pushback;
use pushpace::sim::{Law, Phase};

use super::setup::{self, MAX_WORKERS, Order, Setup};
use super::{Batching, Labels, Scenario};
use crate::dependency::Method;
use crate::{duration, exit, quantile};

/// A trace has no count of its own for `--workers auto` to go up to.
const AUTO_WORKERS_FOR_TRACE: usize = 256;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "The buffer (each overrides the scenario)")]
pub struct Flags {
    /// A count; `auto`, up to the scenario's count (256 for a trace); or automatic within MIN..MAX
    #[arg(long, value_name = "N|auto|MIN..MAX", value_parser = parse_workers)]
    pub workers: Option<Workers>,

    /// Room for waiting items [default for a trace: 1024]
    #[arg(long, value_name = "N")]
    pub capacity: Option<usize>,

    /// The bound on system time, such as 250ms
    #[arg(long, value_name = "TIME", value_parser = duration::parse_positive)]
    pub target: Option<Duration>,

    /// The quantile of system time that the target bounds: 0.99, p99 or 99% [default: p99]
    #[arg(long, value_name = "SHARE", value_parser = quantile::parse)]
    pub target_quantile: Option<f64>,

    /// Discard items that have waited this long in the buffer
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    pub max_wait: Option<Duration>,

    /// The order of service: fifo, lifo, adaptive-lifo[:WAIT], priority or round-robin
    #[arg(long, value_name = "ORDER")]
    pub discipline: Option<Order>,

    /// Deal the items into classes 0, 1, ... in these proportions, such as 1,5. Class 0 is served
    /// first under `--discipline priority`
    #[arg(long, value_name = "SHARES", value_delimiter = ',')]
    pub priorities: Vec<f64>,

    /// Count each such wait as one class higher, under `--discipline priority`
    #[arg(long, value_name = "TIME", value_parser = duration::parse_positive)]
    pub priority_ageing: Option<Duration>,

    /// Deal the items among tenants 0, 1, ... in these proportions, such as 10,1,1
    #[arg(long, value_name = "SHARES", value_delimiter = ',')]
    pub tenants: Vec<f64>,

    /// The items that each tenant may start in a turn, under `--discipline round-robin`
    #[arg(long, value_name = "WEIGHTS", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub tenant_weights: Vec<u32>,

    /// A delay that the source keeps after each admission: fixed:DELAY, on-full-fixed:DELAY,
    /// linear:DELAY, on-full-exponential:BASE,CAP or threshold:FILL,INITIAL,STEP
    #[arg(long, value_name = "RULE", value_parser = setup::parse_pushback)]
    pub pushback: Option<Pushback>,

    /// Serve in batches: up-to:SIZE or fixed:SIZE, and then any of ,fill ,linger:TIME ,weight:LIMIT
    #[arg(long, value_name = "RULE")]
    pub batch: Option<Batching>,

    /// How the failures of a scenario's dependency are met [default: labelled; in compare, each]
    #[arg(long, value_enum, value_name = "NAME", ignore_case = true)]
    pub handling: Option<Method>,
}

#[derive(Clone, Copy, Debug)]
pub enum Workers {
    Fixed(usize),
    Auto,
    Between(usize, usize),
}

impl Flags {
    pub(super) fn apply(&self, scenario: &mut Scenario) -> Result<()> {
        let instant = Law::constant(Duration::ZERO);
        let dealer = Phase::new(scenario.items(), instant, instant);
        if !self.priorities.is_empty() {
            let dealer = dealer.clone().classes(&self.priorities);
            let dealer = dealer.map_err(|it| exit::usage(format_args!("--priorities: {it}")))?;
            scenario.classes = Labels::dealt_by(dealer);
        }
        if !self.tenants.is_empty() {
            let dealer = dealer.tenants(&self.tenants);
            let dealer = dealer.map_err(|it| exit::usage(format_args!("--tenants: {it}")))?;
            scenario.tenants = Labels::dealt_by(dealer);
        }
        if let Some(method) = self.handling {
            let needed = || exit::usage("--handling needs a scenario with a [dependency]");
            scenario.dependency.as_mut().ok_or_else(needed)?.handling = method.into();
        }
        let is_trace = scenario.is_trace();
        self.apply_to_buffer(&mut scenario.setup, is_trace)?;
        self.apply_to_order(&mut scenario.setup)
    }

    fn apply_to_order(&self, setup: &mut Setup) -> Result<()> {
        setup.order = self.discipline.unwrap_or(setup.order);
        setup.priority_ageing = self.priority_ageing.or(setup.priority_ageing);
        if self.priority_ageing.is_some() && setup.order != Order::Priority {
            return Err(exit::usage("--priority-ageing needs --discipline priority"));
        }
        if !self.tenant_weights.is_empty() {
            if setup.order != Order::RoundRobin {
                return Err(exit::usage("--tenant-weights needs --discipline round-robin"));
            }
            setup.tenant_weights.clone_from(&self.tenant_weights);
        }
        Ok(())
    }

    fn apply_to_buffer(&self, setup: &mut Setup, is_trace: bool) -> Result<()> {
        (setup.min_workers, setup.workers) = match self.workers {
            None => (setup.min_workers, setup.workers),
            Some(Workers::Fixed(count)) => (None, count),
            Some(Workers::Auto) if is_trace => (Some(1), AUTO_WORKERS_FOR_TRACE),
            Some(Workers::Auto) => (setup.min_workers.or(Some(1)), setup.workers),
            Some(Workers::Between(min, max)) => (Some(min), max),
        };
        setup.capacity = self.capacity.unwrap_or(setup.capacity);
        setup.batch = self.batch.or(setup.batch);
        setup.max_wait = self.max_wait.or(setup.max_wait);
        setup.pushback = self.pushback.clone().or(setup.pushback.take());
        let latency = self.target.or(setup.target.map(|it| it.latency()));
        let quantile = self.target_quantile.or(setup.target.map(|it| it.quantile()));
        setup.target = match (latency.map(Target::new), quantile) {
            (Some(target), Some(quantile)) => Some(target.at_quantile(quantile)),
            (None, Some(_)) => return Err(exit::usage("--target-quantile needs a --target")),
            (target, None) => target,
        };
        Ok(())
    }
}

fn parse_workers(text: &str) -> Result<Workers, String> {
    let count = |text: &str| {
        let count = text.trim().parse().ok().filter(|count| (1..=MAX_WORKERS).contains(count));
        count.ok_or_else(|| format!("expected a count from 1 to {MAX_WORKERS}, auto, or MIN..MAX"))
    };
    match text.split_once("..") {
        None if text == "auto" => Ok(Workers::Auto),
        None => count(text).map(Workers::Fixed),
        Some((min, max)) => match (count(min)?, count(max.trim_start_matches('='))?) {
            (min, max) if min <= max => Ok(Workers::Between(min, max)),
            _ => Err("the minimum is above the maximum".to_owned()),
        },
    }
}
