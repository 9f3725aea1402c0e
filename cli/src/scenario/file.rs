//! The scenario file format.

use pushpace::sim::{BatchCost, Contention, Law, Phase, Workload};
use pushpace::{ConfigError, Target};

use super::field::{self, Field, Result};
use super::setup::{self, MAX_WORKERS, Order, Setup};
use super::{Labels, Load, MAX_ITEMS, Scenario};

const FORMAT: u64 = 1;
/// Virtual time is counted in 64 bits of nanoseconds, which last 584 years.
const MAX_YEARS: f64 = 100.0;
const YEAR_SECONDS: f64 = 365.25 * 86_400.0;

const FIELDS: &[&str] = &[
    "format",
    "about",
    "workers",
    "capacity",
    "target",
    "repeat",
    "phase",
    "dependency",
    "target_quantile",
    "min_workers",
    "max_wait",
    "pushback",
    "discipline",
    "priority_ageing",
    "tenant_weights",
    "max_tenants",
    "key_capacity",
    "weight_capacity",
    "batch",
];

/// Reads a scenario's text.
pub fn parse(name: &str, text: &str) -> Result<Scenario> {
    let text = &tidy(text);
    let document = field::document(text)?;
    let root = Field::root(text, &document);
    // A later format may have other fields, so its version is the first thing to report.
    if let Some(format) = root.get("format")
        && format.whole(1..=u64::MAX)? != FORMAT
    {
        return Err(format.error(format_args!("this version reads only format {FORMAT}")));
    }
    if root.get("day").is_some() {
        return super::day::read(name, &root);
    }
    root.check_keys(FIELDS)?;
    let about = root.optional("about", Field::string)?.map(str::to_owned);
    let mut setup = setup(&root)?;
    let list = root.required("phase")?;
    let parts = list.list(phase)?;
    let any_has = |key| list.list(|it| Ok(it.get(key).is_some())).map(|has| has.contains(&true));
    setup.keyed = any_has("keys")?;
    check_needs(&root, &setup)?;

    let repeat = root.optional("repeat", |it| it.whole(1..=MAX_ITEMS))?.unwrap_or(1);
    let phase_items = parts.iter().map(|part| part.items).collect();
    let seconds = parts.iter().map(|part| part.seconds).sum::<f64>() * repeat as f64;
    let workload = Workload::new(parts.into_iter().map(|part| part.phase)).repeat(repeat);
    let whole = root.get("repeat").unwrap_or_else(|| list.clone());
    if workload.items() > MAX_ITEMS {
        return Err(whole.error(format_args!("more than {MAX_ITEMS} items in all")));
    }
    if seconds > MAX_YEARS * YEAR_SECONDS {
        let message = format!("the gaps and service times add up to more than {MAX_YEARS} years");
        return Err(whole.error(message));
    }
    let has_tenants = any_has("tenants")?;
    Ok(Scenario {
        name: name.to_owned(),
        about,
        setup,
        dependency: root.optional("dependency", |it| super::dependency::read(it, has_tenants))?,
        load: Load::Phases { workload, phase_items, contended: any_has("contention")? },
        classes: Labels::own_if(any_has("priorities")?),
        tenants: Labels::own_if(has_tenants),
        speed: 1.0,
    })
}

/// Undoes what editors and pasting from a page do to a file, and keeps each line where it was.
fn tidy(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\u{a0}', " ");
    let lines =
        text.split(['\n', '\r']).map(|line| if line.starts_with("```") { "" } else { line });
    lines.collect::<Vec<_>>().join("\n")
}

/// Refuses a field that would have no effect.
fn check_needs(root: &Field, setup: &Setup) -> Result<()> {
    let in_turns = setup.order == Order::RoundRobin;
    let needs = [
        ("key_capacity", setup.keyed, "a phase with `keys`"),
        ("priority_ageing", setup.order == Order::Priority, "discipline = \"priority\""),
        ("tenant_weights", in_turns, "discipline = \"round-robin\""),
        ("max_tenants", in_turns, "discipline = \"round-robin\""),
    ];
    needs.into_iter().try_for_each(|(key, is_met, needed)| match root.get(key) {
        Some(field) if !is_met => Err(field.error(format_args!("needs {needed}"))),
        _ => Ok(()),
    })
}

fn setup(root: &Field) -> Result<Setup> {
    let workers = root.required("workers")?.whole(1..=MAX_WORKERS)?;
    let shares = |field: &Field| field.list(|share| share.whole(1..=u32::MAX));
    Ok(Setup {
        workers,
        min_workers: root.optional("min_workers", |it| it.whole(1..=workers))?,
        capacity: root.required("capacity")?.whole(0..=usize::MAX)?,
        target: target(root)?,
        max_wait: root.optional("max_wait", Field::duration)?,
        pushback: root.optional("pushback", |it| it.parsed(setup::parse_pushback))?,
        order: root.optional("discipline", |it| it.parsed(str::parse))?.unwrap_or_default(),
        priority_ageing: root.optional("priority_ageing", Field::positive_duration)?,
        tenant_weights: root.optional("tenant_weights", shares)?.unwrap_or_default(),
        max_tenants: root.optional("max_tenants", |it| it.whole(1..=usize::MAX))?,
        batch: root.optional("batch", |it| it.parsed(str::parse))?,
        keyed: false,
        key_capacity: root.optional("key_capacity", |it| it.whole(0..=usize::MAX))?,
        weight_capacity: root.optional("weight_capacity", |it| it.whole(1..=usize::MAX))?,
    })
}

fn target(root: &Field) -> Result<Option<Target>> {
    let target = root.optional("target", Field::positive_duration)?;
    let Some(field) = root.get("target_quantile") else {
        return Ok(target.map(Target::new));
    };
    let quantile = setup::check_quantile(field.number()?).map_err(|it| field.error(it))?;
    let target = target.ok_or_else(|| field.error("needs a `target`"))?;
    Ok(Some(Target::new(target).at_quantile(quantile)))
}

/// A phase, with the sizes that the limits apply to.
struct Part {
    phase: Phase,
    items: u64,
    /// The expected sum of its gaps and service times.
    seconds: f64,
}

fn phase(field: &Field) -> Result<Part> {
    field.check_keys(&[
        "items",
        "arrival",
        "service",
        "contention",
        "priorities",
        "tenants",
        "keys",
        "weight",
        "batch_cost",
    ])?;
    let items = field.required("items")?.whole(1..=MAX_ITEMS)?;
    let (arrival, service) = (law(&field.required("arrival")?)?, law(&field.required("service")?)?);
    let seconds = items as f64 * (arrival.mean().as_secs_f64() + service.mean().as_secs_f64());
    let mut phase = Phase::new(items, arrival, service);
    if let Some(it) = field.get("contention") {
        it.check_keys(&["sigma", "kappa"])?;
        let coefficient = |key| Ok(it.optional(key, Field::number)?.unwrap_or(0.0));
        let contention = Contention::new(coefficient("sigma")?, coefficient("kappa")?);
        phase = phase.contention(located(&it, contention)?);
    }
    if let Some(it) = field.get("batch_cost") {
        phase = phase.batch_cost(batch_cost(&it)?);
    }
    if let Some(it) = field.get("priorities") {
        phase = located(&it, phase.classes(&it.list(Field::number)?))?;
    }
    if let Some(it) = field.get("tenants") {
        phase = located(&it, phase.tenants(&it.list(Field::number)?))?;
    }
    if let Some(it) = field.get("keys") {
        phase = located(&it, phase.keys(it.whole(1..=u64::MAX)?))?;
    }
    if let Some(it) = field.get("weight") {
        it.check_keys(&["min", "max"])?;
        let min = it.required("min")?.whole(0..=u32::MAX as usize)?;
        let max = it.required("max")?.whole(min..=u32::MAX as usize)?;
        phase = located(&it, phase.weights(min..=max))?;
    }
    Ok(Part { phase, items, seconds })
}

fn batch_cost(field: &Field) -> Result<BatchCost> {
    field.check_keys(&["fixed", "doubles_at", "cv"])?;
    let mut cost = BatchCost::new(field.required("fixed")?.duration()?);
    if let Some(it) = field.get("doubles_at") {
        cost = located(field, cost.doubles_at(it.whole(1..=usize::MAX)?))?;
    }
    if let Some(it) = field.get("cv") {
        cost = located(field, cost.cv(it.number()?))?;
    }
    Ok(cost)
}

fn law(field: &Field) -> Result<Law> {
    field.check_keys(&["law", "mean", "cv", "k"])?;
    let name = field.required("law")?;
    let mean = field.required("mean")?.duration()?;
    let cv = || field.required("cv")?.number();
    let (law, parameter) = match name.string()? {
        "constant" => (Ok(Law::constant(mean)), None),
        "exponential" => (Ok(Law::exponential(mean)), None),
        "uniform" => (Ok(Law::uniform(mean)), None),
        "lognormal" => (Law::lognormal_cv(mean, cv()?), Some("cv")),
        "hyperexponential" => (Law::hyperexponential_cv(mean, cv()?), Some("cv")),
        "erlang" => {
            let stages = field.required("k")?.whole(1..=u32::MAX)?;
            (Law::erlang(mean, stages), Some("k"))
        }
        other => {
            return Err(name.error(format_args!(
                "unknown law {other:?}; expected constant, exponential, uniform, lognormal, \
                 hyperexponential or erlang"
            )));
        }
    };
    for key in ["cv", "k"] {
        if let Some(unused) = field.get(key).filter(|_| parameter != Some(key)) {
            return Err(unused.error(format_args!("the {} law has none", name.string()?)));
        }
    }
    located(field, law)
}

/// Places the library's complaint at the key that it names, or else at `field`.
fn located<T>(field: &Field, result: std::result::Result<T, ConfigError>) -> Result<T> {
    result.map_err(|error| field.get(error.setting()).as_ref().unwrap_or(field).error(&error))
}
