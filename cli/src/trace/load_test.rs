//! A load test's table: the throughput at each concurrency.

use anyhow::{Result, ensure};

use super::cell::{self, Values, number, quoted};
use super::header::{Header, Row, is_same_name};
use super::names::{Role, role, words};
use super::read_as::ReadAs;
use super::table::Table;
use super::{TraceArgs, layout};
use crate::output::show;

const MAX_POINTS: usize = 1_000_000;
const MAX_TESTS: usize = 1_000;

const CONCURRENCY: &str = "load concurrency concurrent n users vus vusers threads workers \
                           clients connections processors cpus cores nodes size";
const THROUGHPUT: &str = "throughput tput x tps rps qps ops iops req reqs requests transactions";
const ROLES: [(Role, &str); 3] =
    [(Role::Concurrency, CONCURRENCY), (Role::Throughput, THROUGHPUT), (Role::Group, GROUP)];
const LOCUST: &str = "Locust averages its rate over the last seconds, so the rate lags while users \
                      are added; hold each number of users for a minute or more";
const FAILURES: &str = "failures failure failed fails errors error";
const GROUP: &str = "dataset series group test system scenario";

/// How to read a load test's table.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading a load test")]
pub struct LoadTestArgs {
    /// The column of concurrencies: users, threads or workers
    #[arg(long, value_name = "COLUMN")]
    concurrency_column: Option<String>,

    /// The column of throughputs
    #[arg(long, value_name = "COLUMN")]
    throughput_column: Option<String>,

    /// The column that tells several tests in one file apart
    #[arg(long, value_name = "COLUMN")]
    group_column: Option<String>,
}

/// The measurements of one system.
#[derive(Debug)]
pub struct LoadTest {
    /// Its value in the group column.
    pub name: Option<String>,
    /// Each concurrency with its throughput.
    pub points: Vec<(f64, f64)>,
}

/// 2 if the name is listed, 1 if its first word is, as in `Throughput (req/s)`, and else 0.
fn likeness(name: &str, list: &str) -> u8 {
    let words = words(name);
    let plain = ["number of ", "num ", "virtual "].iter().find_map(|it| words.strip_prefix(it));
    let plain = plain.unwrap_or(&words);
    let is_listed = |word: &str| list.split(' ').any(|listed| listed == word);
    u8::from(is_listed(plain)) + u8::from(plain.split(' ').next().is_some_and(is_listed))
}

impl LoadTestArgs {
    fn columns(&self) -> [&Option<String>; 3] {
        [&self.concurrency_column, &self.throughput_column, &self.group_column]
    }

    pub(super) fn is_given(&self) -> bool {
        self.columns().iter().any(|name| name.is_some())
    }

    pub(super) fn knows(&self, name: &str) -> bool {
        [CONCURRENCY, THROUGHPUT].iter().any(|list| likeness(name, list) > 0)
            || self.columns().into_iter().flatten().any(|given| is_same_name(given, name))
    }
}

/// Whether the header names a concurrency and a throughput. If it would do for a trace too, the
/// names must be plain: `size_bytes` and `req_id` make no load test.
pub fn is_load_test(Table { header, format, .. }: &Table, reading: &TraceArgs) -> bool {
    let is_trace = layout::Layout::choose(header, format, reading).questions.is_empty();
    let has_arrivals = header.names.iter().any(|it| role(it) == Some(Role::Arrival));
    let is_named = |list| header.names.iter().any(|it| likeness(it, list) > u8::from(is_trace));
    let seems_so = is_named(CONCURRENCY) && is_named(THROUGHPUT) && !(is_trace && has_arrivals);
    let is_so = format.columns.first().map_or(seems_so, |(role, _)| *role == Role::Concurrency);
    is_so && reading.first_about_times().is_none()
}

pub fn read(
    name: &str,
    mut table: Table,
    args: &LoadTestArgs,
    reading: &TraceArgs,
) -> Result<(Vec<LoadTest>, ReadAs)> {
    let (header, mut columns, mut questions) = (table.header.clone(), Vec::new(), Vec::new());
    let listing = header.listing();
    for ((role, list), given) in ROLES.into_iter().zip(args.columns()) {
        let (flag, given) = (role.flag(), given.as_deref().or(table.format.column(role, &header)));
        let best = header.names.iter().map(|it| likeness(it, list)).fold(1, u8::max);
        let by_name = || header.only(&header.matching(|it| likeness(it, list) == best), &flag);
        match given.map_or_else(by_name, |name| header.find(&flag, name).map(Some)) {
            Ok(None) if role != Role::Group => questions.push(format!("give {flag}: {listing}")),
            Ok(column) => columns.extend(column),
            Err(question) => questions.push(question.to_string()),
        }
    }
    layout::refuse_for(&questions)?;
    let (used, group) = (columns.clone(), columns.drain(2..).next());
    let failures = header.matching(|name| likeness(name, FAILURES) > 0);
    columns.extend(failures.into_iter().find(|column| *column != columns[1]));
    table.select(&used, columns.get(2).copied());

    let mut values = <[Values<f64>; 3]>::default();
    values.iter_mut().for_each(|values| values.assume(reading.decimal));
    let (mut tests, mut owners, mut row) = (Vec::<LoadTest>::new(), Vec::new(), Row::default());
    while table.read(&mut row)? {
        let has_digits = |at: usize| row.cell(columns[at]).contains(char::is_numeric);
        let line = row.line;
        if !has_digits(0) && (owners.is_empty() && !has_digits(1) || row.is_summary()) {
            table.oddities.note(line, "a row of units or totals is left out");
            continue;
        }
        let pushed = columns.iter().enumerate().try_for_each(|(at, &column)| {
            let text = row.cell(column).trim_end_matches(|c| at == 2 && " %".contains(c));
            let text = if at == 2 && !has_digits(at) { "0" } else { text };
            let pushed = push(&mut values[at], (line, text), at == 0);
            pushed.map_err(|it| {
                format!("line {line}, {}: {} {it}", header.label(column), quoted(text))
            })
        });
        if let Err(fault) = pushed {
            values.iter_mut().for_each(|values| values.truncate(owners.len()));
            table.refuse(fault)?;
            continue;
        }
        let name = group.map(|column| row.cell(column));
        owners.push(tests.iter().position(|it| it.name.as_deref() == name).unwrap_or_else(|| {
            tests.push(LoadTest { name: name.map(str::to_owned), points: Vec::new() });
            tests.len() - 1
        }));
        ensure!(owners.len() <= MAX_POINTS, "line {line}: more than a million rows, the limit");
        ensure!(tests.len() <= MAX_TESTS, "line {line}: more than {MAX_TESTS} tests, the limit");
    }
    let mut read_as = table.account(name, owners.len())?;
    ROLES.iter().zip(used).for_each(|(role, column)| read_as.add(role.0, &header, column, None));
    Values::settle(&mut values.each_mut(), table.decimal_habit());
    let doubts = values.iter().zip(&columns).filter_map(|(it, &at)| it.question(&header.label(at)));
    layout::refuse_for(&doubts.collect::<Vec<_>>())?;
    let [concurrencies, mut throughputs, failures] = values.map(Values::finish);
    if failures.iter().any(|&failures| failures > 0.0) {
        read_as.warnings.push(subtract(&mut throughputs, &failures, &header, columns[2]));
    }
    let points = concurrencies.into_iter().zip(throughputs);
    owners.into_iter().zip(points).for_each(|(owner, point)| tests[owner].points.push(point));
    let mut seen = std::collections::HashSet::new();
    let has_repeats = !tests[0].points.iter().all(|point| seen.insert(point.0.to_bits()));
    if table.format.name == "locust" {
        read_as.warnings.push(LOCUST.to_owned());
    } else if group.is_none() && header.names.len() > 2 && has_repeats {
        let warning = "some rows have the same concurrency, and are fitted as one; if they are of \
                       different systems, tell them apart with --group-column";
        read_as.warnings.push(warning.to_owned());
    }
    Ok((tests, read_as))
}

fn push(values: &mut Values<f64>, place: (u32, &str), is_concurrency: bool) -> Result<(), String> {
    let reading = number::parse(&cell::plain(place.1)).ok_or("is not a number")?;
    values.push(reading, place, |amount| match number::size([Some(amount); 2]) {
        0.0 if is_concurrency => Err("is not above zero".to_owned()),
        value @ (0.0 | 1e-15..=1e15) => Ok(value),
        _ => Err("is negative or out of range".to_owned()),
    })
}

/// Takes the failures out of the throughputs if their name says what they measure, and says so.
fn subtract(throughputs: &mut [f64], failures: &[f64], header: &Header, column: usize) -> String {
    let (name, label) = (header.names[column].to_lowercase(), header.label(column));
    let is_percent = ["%", "percent", "pct"].iter().any(|unit| name.contains(unit));
    if !is_percent && !["/s", "per_s", "per s"].iter().any(|unit| name.contains(unit)) {
        return format!(
            "{label} shows failures, which count as work done if the throughput includes them. To \
             take them out, give them a unit, as in `failures/s` or `failures %`"
        );
    }
    let all: f64 = throughputs.iter().sum();
    for (rate, &failed) in throughputs.iter_mut().zip(failures) {
        *rate -= rate.min(if is_percent { *rate * failed / 100.0 } else { failed });
    }
    let share = show::percent(1.0 - throughputs.iter().sum::<f64>() / all);
    format!("{share} of the requests failed, as {label} shows; only the others count as throughput")
}
