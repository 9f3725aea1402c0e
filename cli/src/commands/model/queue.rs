//! One queue as the command line describes it, and its solution by the best method there is.

use anyhow::Result;
use pushpace::model::{Method, ModelError, Queue, ServiceTime, SteadyState};
use serde::Serialize;

use super::answer::{Label, Times, grid, per_second};
use super::flags::Service;
use super::notation::{Law, Notation};
use crate::exit::usage;
use crate::output::{self, show};
use crate::progress;

const DEFAULT_ARRIVALS: usize = 2_000_000;
const DEFAULT_SEED: u64 = 1;

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub struct QueueArgs {
    /// The queue in Kendall's notation, as in M/M/8/40
    notation: Option<Notation>,

    /// Items that arrive, a second or with a unit, as in 40 or 1200/h. With a finite population,
    /// the rate of each source that has no item inside
    #[arg(long, value_name = "RATE", value_parser = crate::rate::parse_positive)]
    #[arg(allow_negative_numbers = true)]
    arrival_rate: Option<f64>,

    #[command(flatten)]
    service: Service,

    /// The gaps' variance ÷ mean²: 0 if regular, 1 if Poisson, more for bursts
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    arrival_scv: Option<f64>,

    /// The service times' variance ÷ mean²
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    service_scv: Option<f64>,

    /// Simulate, even if there is a formula
    #[arg(long)]
    simulate: bool,

    /// How many arrivals a simulation counts, up to 20 million [default: 2000000]
    #[arg(long, value_name = "N")]
    arrivals: Option<usize>,

    /// A simulation's seed [default: 1]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Described {
    pub notation: Notation,
    pub arrival_rate: f64,
    arrival_scv: f64,
    pub service: ServiceTime,
    must_simulate: bool,
    arrivals: usize,
    seed: u64,
}

impl QueueArgs {
    pub fn describe(&self) -> Result<Described> {
        let missing = |what| usage(format_args!("give {what}"));
        let mut notation = self
            .notation
            .ok_or_else(|| missing("a queue in Kendall's notation, as in M/M/8/40"))?;
        let arrival_rate = self.arrival_rate.ok_or_else(|| missing("--arrival-rate"))?;
        let mean = self.service.mean()?;
        let arrival_scv = scv(&mut notation.arrivals, "--arrival-scv", self.arrival_scv)?;
        let service_scv = scv(&mut notation.service, "--service-scv", self.service_scv)?;
        let service = match notation.service {
            Law::Exponential => ServiceTime::exponential(mean),
            Law::Constant => ServiceTime::constant(mean),
            Law::Erlang(stages) => ServiceTime::erlang(mean, stages),
            Law::Hyperexponential => ServiceTime::hyperexponential(mean, service_scv),
            Law::General => ServiceTime::lognormal(mean, service_scv),
        };
        Ok(Described {
            notation,
            arrival_rate,
            arrival_scv,
            service,
            must_simulate: self.simulate,
            arrivals: self.arrivals.unwrap_or(DEFAULT_ARRIVALS),
            seed: self.seed.unwrap_or(DEFAULT_SEED),
        })
    }
}

/// Reconciles a letter with its flag. The flag turns M into G, and may not contradict any other.
fn scv(law: &mut Law, flag: &str, given: Option<f64>) -> Result<f64> {
    match (law.scv(), given) {
        (_, Some(scv)) if !(0.0..=1e6).contains(&scv) => {
            Err(usage(format_args!("{flag} is {scv}, but must be from 0 to a million")))
        }
        (None, None) => Err(usage(format_args!("{law} needs {flag}, the variance ÷ mean²"))),
        (None, Some(scv)) if *law == Law::Hyperexponential && scv < 1.0 => {
            Err(usage(format_args!("{law} needs an {flag} of at least 1; write G for {scv}")))
        }
        (None, Some(scv)) | (Some(scv), None) => Ok(scv),
        (Some(fixed), Some(scv)) if (scv - fixed).abs() <= 1e-3 * fixed => Ok(fixed),
        (Some(_), Some(scv)) if *law == Law::Exponential => {
            output::warn(format_args!("M has an scv of 1, so with {flag} {scv} it is read as G"));
            *law = Law::General;
            Ok(scv)
        }
        (Some(fixed), Some(scv)) => {
            Err(usage(format_args!("{law} has an scv of {fixed}; write G to use {flag} {scv}")))
        }
    }
}

impl Described {
    /// The queue at any arrival rate.
    pub fn queue(&self, arrival_rate: f64) -> Queue {
        let mut queue = Queue::new(arrival_rate, self.service.clone())
            .arrival_scv(self.arrival_scv)
            .workers(self.notation.workers.unwrap_or(usize::MAX))
            .order(self.notation.order);
        if let Some(places) = self.notation.capacity() {
            queue = queue.capacity(places);
        }
        if let Some(sources) = self.notation.population {
            queue = queue.population(sources);
        }
        queue
    }

    /// By formula if there is one, which is the call that a live forecast makes.
    pub fn solve(&self, queue: &Queue) -> Result<SteadyState, ModelError> {
        match (!self.must_simulate).then(|| queue.solve()) {
            None | Some(Err(ModelError::Unsolvable { .. })) => {
                let progress = progress::counter("Simulating");
                progress.set_position(self.arrivals as u64);
                queue.simulate(self.arrivals, self.seed)
            }
            Some(solved) => solved,
        }
    }

    /// Arrival rates for a chart, from light load to past both this rate and saturation.
    pub fn rates(&self) -> impl Iterator<Item = f64> + Clone + use<> {
        let Notation { workers, population, most_inside, .. } = self.notation;
        let sources = population.unwrap_or(1) as f64;
        let saturating = workers.map_or(0.0, |c| c as f64 / self.service.mean() / sources);
        let highest = match (workers, most_inside.or(population)) {
            (Some(_), None) => (0.98 * saturating).max(self.arrival_rate),
            _ => 1.5 * saturating.max(self.arrival_rate),
        };
        // Each solution visits every state of a finite population.
        let stride = if sources > 1e6 { 6 } else { 1 };
        grid(highest / 100.0, highest).step_by(stride)
    }

    /// What a reader should know about a result by this method.
    pub fn caveat(&self, method: Method) -> Option<String> {
        Some(match method {
            Method::Exact => return None,
            Method::ExactMeans => {
                "Quantiles, and the probabilities of states other than empty, are \
                                   an approximation. Check them with --simulate."
                    .to_owned()
            }
            Method::Simulated => format!(
                "From {} arrivals with seed {}. Another --seed shows the sampling error.",
                show::count(self.arrivals as u64),
                self.seed
            ),
            _ => "This queue is approximated from its variability. Check it with --simulate."
                .to_owned(),
        })
    }
}

/// The figures of a steady state.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Summary {
    pub method: Label,
    /// Also that of the state probabilities.
    quantile_method: Label,
    empty_probability: f64,
    loss_probability: f64,
    wait_probability: f64,
    full_probability: f64,
    pub mean_in_system: f64,
    mean_in_queue: f64,
    throughput_per_s: f64,
    utilisation: Option<f64>,
    pub system_s: Times,
    pub wait_s: Times,
}

impl Summary {
    pub fn of(state: &SteadyState, notation: &Notation) -> Self {
        let (method, quantile_method) = match state.method() {
            Method::Exact => (Label::Exact, Label::Exact),
            Method::ExactMeans => (Label::Exact, Label::Approximation),
            Method::Simulated => (Label::Simulation, Label::Simulation),
            _ => (Label::Approximation, Label::Approximation),
        };
        Self {
            method,
            quantile_method,
            empty_probability: state.empty_probability(),
            loss_probability: state.loss_probability(),
            wait_probability: state.wait_probability(),
            full_probability: state.full_probability(),
            mean_in_system: state.mean_in_system(),
            mean_in_queue: state.mean_in_queue(),
            throughput_per_s: state.throughput(),
            utilisation: notation.workers.map(|_| state.utilisation()),
            system_s: Times::of(state.system_time()),
            wait_s: Times::of(state.wait()),
        }
    }

    /// The totals of so many such queues. The empty and full probabilities stay those of each.
    pub fn times(self, queues: f64) -> Self {
        Self {
            mean_in_system: self.mean_in_system * queues,
            mean_in_queue: self.mean_in_queue * queues,
            throughput_per_s: self.throughput_per_s * queues,
            ..self
        }
    }

    pub fn figures(&self) -> [(&'static str, String); 7] {
        [
            ("Throughput", per_second(self.throughput_per_s)),
            ("Utilisation", show::optional(self.utilisation, show::percent)),
            ("Arrivals lost", show::percent(self.loss_probability)),
            ("Admitted items that wait", show::percent(self.wait_probability)),
            ("Time empty", show::percent(self.empty_probability)),
            ("Mean items inside", show::number(self.mean_in_system)),
            ("Mean items waiting", show::number(self.mean_in_queue)),
        ]
    }
}
