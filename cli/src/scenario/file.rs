//! The scenario file format.

use pushpace::sim::{BatchCost, Contention, Law, Phase, Workload};
use pushpace::{ConfigError, Target};
use serde::Deserialize;

use super::day::DayFile;
use super::dependency::DependencyTable;
use super::field::{
    self, Number, Positive, PositiveTime, Result, Small, SmallPositive, Time, Whole,
};
use super::field::{Batch, Workers, check, each, fault, inside, values, within};
use super::setup::{self, Order, Setup};
use super::{Labels, Load, MAX_ITEMS, Scenario};

/// Virtual time is counted in 64 bits of nanoseconds, which last 584 years.
const MAX_SECONDS: f64 = 100.0 * 365.25 * 86_400.0;

values! {
    Items(u64) = within(1, MAX_ITEMS);
    Quantile(f64) = crate::quantile::parse;
    Discipline(Order) = str::parse;
}

#[derive(Deserialize)]
struct Kind {
    format: Option<Positive>,
    day: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "format")]
    _format: Option<Positive>,
    about: Option<String>,
    workers: Workers,
    capacity: Whole,
    target: Option<PositiveTime>,
    repeat: Option<Items>,
    phase: Vec<PhaseTable>,
    dependency: Option<DependencyTable>,
    target_quantile: Option<Quantile>,
    min_workers: Option<Workers>,
    max_wait: Option<Time>,
    pushback: Option<String>,
    discipline: Option<Discipline>,
    priority_ageing: Option<PositiveTime>,
    tenant_weights: Option<Vec<SmallPositive>>,
    max_tenants: Option<Positive>,
    key_capacity: Option<Whole>,
    weight_capacity: Option<Positive>,
    batch: Option<Batch>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct PhaseTable {
    items: Items,
    arrival: LawTable,
    service: LawTable,
    contention: Option<ContentionTable>,
    priorities: Option<Vec<Number>>,
    tenants: Option<Vec<Number>>,
    keys: Option<Positive>,
    weight: Option<WeightTable>,
    batch_cost: Option<CostTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct LawTable {
    law: String,
    mean: Time,
    cv: Option<Number>,
    k: Option<SmallPositive>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct ContentionTable {
    sigma: Option<Number>,
    kappa: Option<Number>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct WeightTable {
    min: Small,
    max: Small,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct CostTable {
    fixed: Time,
    doubles_at: Option<Positive>,
    cv: Option<Number>,
}

/// Reads a scenario's text.
pub fn parse(name: &str, text: &str) -> Result<Scenario> {
    // Undo what editors and pasting from a page do to a file, and keep each line where it was.
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\u{a0}', " ");
    let lines = text.split(['\n', '\r']).map(|it| if it.starts_with("```") { "" } else { it });
    let text = &lines.collect::<Vec<_>>().join("\n");
    // A later format may have other fields, so its version is the first thing to report.
    let is_day = field::read(text, |Kind { format, day }| {
        check(format.is_none_or(|it| it.0 == 1), "format", "this version reads only format 1")?;
        Ok(day.is_some())
    })?;
    if is_day {
        return field::read(text, |file: DayFile| file.build(name));
    }
    field::read(text, |file: File| file.build(name))
}

impl File {
    fn build(self, name: &str) -> Result<Scenario> {
        check(!self.phase.is_empty(), "phase", "the list is empty")?;
        let any = |has: fn(&PhaseTable) -> bool| self.phase.iter().any(has);
        let (whole, repeat) = self.repeat.map_or(("phase", 1), |it| ("repeat", it.0));
        let workload = Workload::new(each("phase", &self.phase, PhaseTable::build)?).repeat(repeat);
        check(workload.items() <= MAX_ITEMS, whole, format!("more than {MAX_ITEMS} items in all"))?;
        let seconds = self.phase.iter().map(|it| {
            it.items.0 as f64 * (it.arrival.mean.0.as_secs_f64() + it.service.mean.0.as_secs_f64())
        });
        let is_short = seconds.sum::<f64>() * repeat as f64 <= MAX_SECONDS;
        check(is_short, whole, "the gaps and service times add up to more than 100 years")?;
        let (has_tenants, contended) =
            (any(|it| it.tenants.is_some()), any(|it| it.contention.is_some()));
        let dependency = self.dependency.as_ref().map(|it| it.build(has_tenants)).transpose();
        let phase_items = self.phase.iter().map(|phase| phase.items.0).collect();
        Ok(Scenario {
            about: self.about.clone(),
            dependency: inside("dependency", dependency)?,
            classes: Labels::own_if(any(|it| it.priorities.is_some())),
            tenants: Labels::own_if(has_tenants),
            setup: self.setup()?,
            ..Scenario::new(name, Load::Phases { workload, phase_items, contended })
        })
    }

    fn setup(self) -> Result<Setup> {
        let order = self.discipline.map(|it| it.0).unwrap_or_default();
        let (keyed, in_turns) =
            (self.phase.iter().any(|it| it.keys.is_some()), order == Order::RoundRobin);
        let (turns, priority) = ("discipline = \"round-robin\"", "discipline = \"priority\"");
        // A field that would have no effect is refused.
        for (key, is_given, is_met, needed) in [
            (
                "target_quantile",
                self.target_quantile.is_some(),
                self.target.is_some(),
                "a `target`",
            ),
            ("key_capacity", self.key_capacity.is_some(), keyed, "a phase with `keys`"),
            ("priority_ageing", self.priority_ageing.is_some(), order == Order::Priority, priority),
            ("tenant_weights", self.tenant_weights.is_some(), in_turns, turns),
            ("max_tenants", self.max_tenants.is_some(), in_turns, turns),
        ] {
            check(is_met || !is_given, key, format_args!("needs {needed}"))?;
        }
        let (workers, min_workers) = (self.workers.0, self.min_workers.map(|it| it.0));
        check(min_workers <= Some(workers), "min_workers", "is above `workers`")?;
        let at_quantile =
            |target| self.target_quantile.iter().map(|it| it.0).fold(target, Target::at_quantile);
        let pushback = self.pushback.as_deref().map(setup::parse_pushback).transpose();
        Ok(Setup {
            workers,
            min_workers,
            capacity: self.capacity.0,
            target: self.target.map(|it| at_quantile(Target::new(it.0))),
            max_wait: self.max_wait.map(|it| it.0),
            pushback: pushback.map_err(|cause| fault("pushback", cause))?,
            order,
            priority_ageing: self.priority_ageing.map(|it| it.0),
            tenant_weights: self.tenant_weights.iter().flatten().map(|it| it.0).collect(),
            max_tenants: self.max_tenants.map(|it| it.0),
            batch: self.batch.map(|it| it.0),
            keyed,
            key_capacity: self.key_capacity.map(|it| it.0),
            weight_capacity: self.weight_capacity.map(|it| it.0),
        })
    }
}

impl PhaseTable {
    fn build(&self) -> Result<Phase> {
        let (arrival, service) = (inside("arrival", self.arrival.build())?, self.service.build());
        let mut phase = Phase::new(self.items.0, arrival, inside("service", service)?);
        let shares = |list: &[Number]| list.iter().map(|it| it.0).collect::<Vec<_>>();
        if let Some(ContentionTable { sigma, kappa }) = &self.contention {
            let [sigma, kappa] = [sigma, kappa].map(|it| it.map_or(0.0, |it| it.0));
            phase = phase
                .contention(inside("contention", Contention::new(sigma, kappa).map_err(named))?);
        }
        if let Some(CostTable { fixed, doubles_at, cv }) = &self.batch_cost {
            let cost = doubles_at
                .iter()
                .try_fold(BatchCost::new(fixed.0), |cost, it| cost.doubles_at(it.0));
            let cost = cost.and_then(|cost| cv.iter().try_fold(cost, |cost, it| cost.cv(it.0)));
            phase = phase.batch_cost(inside("batch_cost", cost.map_err(named))?);
        }
        if let Some(list) = &self.priorities {
            phase = phase.classes(&shares(list)).map_err(|it| fault("priorities", it))?;
        }
        if let Some(list) = &self.tenants {
            phase = phase.tenants(&shares(list)).map_err(|it| fault("tenants", it))?;
        }
        if let Some(keys) = &self.keys {
            phase = phase.keys(keys.0 as u64).map_err(|it| fault("keys", it))?;
        }
        if let Some(WeightTable { min, max }) = &self.weight {
            check(min.0 <= max.0, "weight.max", "is below `min`")?;
            phase =
                phase.weights(min.0 as usize..=max.0 as usize).map_err(|it| fault("weight", it))?;
        }
        Ok(phase)
    }
}

impl LawTable {
    fn build(&self) -> Result<Law> {
        let (name, mean) = (self.law.as_str(), self.mean.0);
        let (mut cv, mut stages) = (self.cv.map(|it| it.0), self.k.map(|it| it.0));
        let mut take_cv = || cv.take().ok_or_else(|| fault("cv", "missing"));
        let law = match name {
            "constant" => Ok(Law::constant(mean)),
            "exponential" => Ok(Law::exponential(mean)),
            "uniform" => Ok(Law::uniform(mean)),
            "lognormal" => Law::lognormal_cv(mean, take_cv()?),
            "hyperexponential" => Law::hyperexponential_cv(mean, take_cv()?),
            "erlang" => Law::erlang(mean, stages.take().ok_or_else(|| fault("k", "missing"))?),
            _ => {
                let known = "constant, exponential, uniform, lognormal, hyperexponential or erlang";
                return Err(fault("law", format_args!("unknown law {name:?}; expected {known}")));
            }
        };
        check(cv.is_none(), "cv", format_args!("the {name} law has none"))?;
        check(stages.is_none(), "k", format_args!("the {name} law has none"))?;
        law.map_err(named)
    }
}

/// Places the library's complaint at the key that it names.
fn named(error: ConfigError) -> field::ScenarioError {
    fault(error.setting(), &error)
}
