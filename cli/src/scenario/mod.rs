//! What `simulate` and `compare` run: a load, and the buffer that it meets.

mod batching;
pub mod built_in;
mod day;
mod dependency;
mod field;
mod file;
mod flags;
mod inputs;
mod setup;
mod source;

use std::sync::Arc;
use std::time::Duration;

use pushpace::sim::{Job, Phase, Workload};

pub use batching::Batching;
pub use built_in::catalogue;
pub use field::ScenarioError;
pub use file::parse;
pub use flags::{Flags, Workers};
pub use inputs::{check_trace_flags, has_toml_extension, open_merged, resolve, resolve_merged};
pub use setup::{MAX_WORKERS, Order, Setup};
pub use source::{Source, SourceFlags, SourceKind};

use crate::day::Day;
use crate::dependency::Dependency;
use crate::trace::{ReadAs, Trace};

/// Exact quantiles take 16 bytes for every item.
const MAX_ITEMS: u64 = 100_000_000;
const SAMPLED_ITEMS: u64 = 1_000_000;
/// Keep the draws of classes and tenants apart from each other and from the next run's.
const CLASS_SALT: u64 = 0x9E37_79B9_7F4A_7C15;
const TENANT_SALT: u64 = 0xC2B2_AE3D_27D4_EB4F;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub name: String,
    pub about: Option<String>,
    pub setup: Setup,
    pub dependency: Option<Dependency>,
    load: Load,
    classes: Labels,
    tenants: Labels,
    speed: f64,
}

#[derive(Clone, Debug)]
enum Load {
    Phases { workload: Workload, phase_items: Vec<u64>, contended: bool },
    Trace(Arc<Trace>),
    Day(Day),
}

/// Where the jobs' classes or tenants come from.
#[derive(Clone, Debug)]
enum Labels {
    None,
    Own,
    /// From the jobs of another workload, one for one.
    Dealt(Workload),
}

impl Labels {
    fn own_if(has_any: bool) -> Self {
        if has_any { Self::Own } else { Self::None }
    }

    fn dealt_by(phase: Phase) -> Self {
        Self::Dealt(Workload::new([phase]))
    }

    fn put_on<'a>(&'a self, jobs: Jobs<'a>, seed: u64, copy: fn((Job, Job)) -> Job) -> Jobs<'a> {
        match self {
            Self::None | Self::Own => jobs,
            Self::Dealt(dealer) => Box::new(jobs.zip(dealer.jobs(seed)).map(copy)),
        }
    }
}

pub type Jobs<'a> = Box<dyn Iterator<Item = Job> + 'a>;

/// A trace, in front of the library's default buffer.
impl From<Trace> for Scenario {
    fn from(trace: Trace) -> Self {
        Self::new(&trace.name.clone(), Load::Trace(Arc::new(trace)))
    }
}

impl Scenario {
    fn new(name: &str, load: Load) -> Self {
        let (name, setup) = (name.to_owned(), Setup::default());
        let (classes, tenants) = (Labels::None, Labels::None);
        Self { name, about: None, setup, dependency: None, load, classes, tenants, speed: 1.0 }
    }

    /// The jobs for a seed, in order of arrival.
    pub fn jobs(&self, seed: u64) -> Jobs<'_> {
        let mut jobs: Jobs = match &self.load {
            Load::Trace(trace) => Box::new(trace.items().iter().map(|item| item.job())),
            Load::Day(day) => Box::new(day.messages(seed).into_iter().map(|it| day.job(&it))),
            Load::Phases { workload, .. } => Box::new(workload.jobs(seed)),
        };
        if self.speed != 1.0 {
            let short = |time| shortened(time, self.speed);
            jobs = Box::new(jobs.map(move |it| it.at(short(it.arrival()), short(it.service()))));
        }
        let class = |(job, dealt): (Job, Job)| job.with_priority(dealt.priority());
        let tenant = |(job, dealt): (Job, Job)| job.with_tenant(dealt.tenant());
        let jobs = self.classes.put_on(jobs, seed ^ CLASS_SALT, class);
        self.tenants.put_on(jobs, seed ^ TENANT_SALT, tenant)
    }

    /// The same load and buffer, with every time divided by `speed`.
    pub fn sped_up(&self, speed: f64) -> Self {
        Self { setup: self.setup.sped_up(speed), speed: self.speed * speed, ..self.clone() }
    }

    pub fn items(&self) -> u64 {
        match &self.load {
            Load::Trace(trace) => trace.items().len() as u64,
            Load::Day(day) => day.expected_messages() as u64,
            Load::Phases { workload, .. } => workload.items(),
        }
    }

    /// With no contention, over the first seed's items.
    pub fn mean_service(&self) -> Duration {
        let jobs = self.jobs(1).take(SAMPLED_ITEMS as usize);
        let total = jobs.fold(Duration::ZERO, |total, job| total.saturating_add(job.service()));
        total / self.items().clamp(1, SAMPLED_ITEMS) as u32
    }

    /// The items in each phase, without repeats. A trace is one phase.
    pub fn phase_items(&self) -> Vec<u64> {
        match &self.load {
            Load::Trace(_) | Load::Day(_) => vec![self.items()],
            Load::Phases { phase_items, .. } => phase_items.clone(),
        }
    }

    /// A trace gives the same times for every seed.
    pub fn is_trace(&self) -> bool {
        matches!(self.load, Load::Trace(_))
    }

    pub fn trace(&self) -> Option<&Arc<Trace>> {
        match &self.load {
            Load::Trace(trace) => Some(trace),
            Load::Phases { .. } | Load::Day(_) => None,
        }
    }

    pub fn day(&self) -> Option<&Day> {
        if let Load::Day(day) = &self.load { Some(day) } else { None }
    }

    /// How the file was read, if this is a trace.
    pub fn read_as(&self) -> Option<&ReadAs> {
        self.trace().map(|trace| &trace.read_as)
    }

    pub fn is_contended(&self) -> bool {
        matches!(self.load, Load::Phases { contended: true, .. })
    }

    pub fn has_classes(&self) -> bool {
        !matches!(self.classes, Labels::None)
    }

    pub fn has_tenants(&self) -> bool {
        !matches!(self.tenants, Labels::None)
    }

    /// The name, and what it is about.
    pub fn title(&self) -> String {
        let title = match &self.about {
            Some(about) => format!("{}: {about}", self.name),
            None => self.name.clone(),
        };
        crate::output::printable(&title)
    }
}

fn shortened(time: Duration, speed: f64) -> Duration {
    Duration::try_from_secs_f64(time.as_secs_f64() / speed).unwrap_or(Duration::MAX)
}
