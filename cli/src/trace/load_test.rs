//! A load test's table: the throughput at each concurrency.

use anyhow::{Result, anyhow, ensure};

use super::TraceArgs;
use super::cell::number::{self, Decimal};
use super::cell::{self, Convention, Values};
use super::formats::Content;
use super::names::words;
use super::read_as::{Part, ReadAs};
use super::table::{Header, Oddity, Row, Table, is_same_name, quoted};

const MAX_POINTS: usize = 1_000_000;
const MAX_TESTS: usize = 1_000;

const CONCURRENCY: &str = "load concurrency concurrent n users vus vusers threads workers \
                           clients connections processors cpus cores nodes size";
const THROUGHPUT: &str = "throughput tput x tps rps qps ops iops req reqs requests transactions";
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

fn likeliest(header: &Header, list: &str) -> Vec<usize> {
    let likeness = |column: &usize| likeness(&header.names[*column], list);
    let best = (0..header.names.len()).map(|column| likeness(&column)).max().unwrap_or(0);
    (0..header.names.len()).filter(|column| best > 0 && likeness(column) == best).collect()
}

impl LoadTestArgs {
    fn named_columns(&self) -> impl Iterator<Item = &String> {
        [&self.concurrency_column, &self.throughput_column, &self.group_column]
            .into_iter()
            .flatten()
    }

    pub(super) fn is_given(&self) -> bool {
        self.named_columns().next().is_some()
    }

    pub(super) fn knows(&self, name: &str) -> bool {
        [CONCURRENCY, THROUGHPUT].iter().any(|list| likeness(name, list) > 0)
            || self.named_columns().any(|given| is_same_name(given, name))
    }
}

/// Whether the header names a concurrency and a throughput. If it would do for a trace too, the
/// names must be plain: `size_bytes` and `req_id` make no load test.
pub fn is_load_test(header: &Header, could_be_trace: bool) -> bool {
    let is_named =
        |list| header.names.iter().any(|it| likeness(it, list) > u8::from(could_be_trace));
    is_named(CONCURRENCY) && is_named(THROUGHPUT)
}

pub fn read(
    mut table: Table,
    args: &LoadTestArgs,
    reading: &TraceArgs,
    read_as: &mut ReadAs,
) -> Result<Vec<LoadTest>> {
    let header = table.header.clone();
    let find = |flag: &str, given: &Option<String>, list| match given {
        Some(name) => header.find(flag, name).map(Some),
        None => header.only(&likeliest(&header, list), flag),
    };
    let require = |flag: &str, given, list| {
        find(flag, given, list)?.ok_or_else(|| anyhow!("give {flag}: {}", header.listing()))
    };
    let (mut concurrency, mut throughput) =
        (args.concurrency_column.clone(), args.throughput_column.clone());
    if let Content::LoadTest { concurrency: users, throughput: rate, caveat } = table.format.content
    {
        concurrency.get_or_insert(users.to_owned());
        throughput.get_or_insert(rate.to_owned());
        read_as.warnings.push(caveat.to_owned());
    }
    let columns = [
        require("--concurrency-column", &concurrency, CONCURRENCY)?,
        require("--throughput-column", &throughput, THROUGHPUT)?,
    ];
    let group = find("--group-column", &args.group_column, GROUP)?;
    table.select(&columns.into_iter().chain(group).collect::<Vec<_>>());

    let mut values = [Values::new(), Values::new()];
    values.iter_mut().for_each(|values| values.assume(reading.decimal()));
    let (mut tests, mut owners) = (Vec::<LoadTest>::new(), Vec::new());
    let (mut row, mut skipped) = (Row::default(), Oddity::default());
    while table.read(&mut row)? {
        let has_digits =
            |column| cell::plain(row.cell(column)).contains(|c: char| c.is_ascii_digit());
        let is_units = owners.is_empty() && !columns.into_iter().any(has_digits);
        if is_units || !has_digits(columns[0]) && row.is_summary() {
            skipped.note(row.line);
            continue;
        }
        let pushed = values.iter_mut().enumerate().try_for_each(|(position, values)| {
            let (line, text) = (row.line, row.cell(columns[position]));
            push(values, text, line, position == 0).map_err(|cause| {
                anyhow!(
                    "line {line}, {}: {} {cause}",
                    header.label(columns[position]),
                    quoted(text)
                )
            })
        });
        if let Err(error) = pushed {
            values.iter_mut().for_each(|values| values.truncate(owners.len()));
            table.refuse(error)?;
            continue;
        }
        let name = group.map(|column| row.cell(column));
        owners.push(tests.iter().position(|it| it.name.as_deref() == name).unwrap_or_else(|| {
            tests.push(LoadTest { name: name.map(str::to_owned), points: Vec::new() });
            tests.len() - 1
        }));
        let line = row.line;
        ensure!(owners.len() <= MAX_POINTS, "line {line}: more than a million rows, the limit");
        ensure!(tests.len() <= MAX_TESTS, "line {line}: more than {MAX_TESTS} tests, the limit");
    }
    if owners.is_empty() {
        return Err(table.emptiness());
    }
    table.account(read_as, owners.len() as u64);
    read_as.warnings.extend(skipped.warning("a row of units or totals is left out"));
    let parts = [Part::Concurrency, Part::Throughput, Part::Group];
    for (part, column) in parts.into_iter().zip(columns.into_iter().chain(group)) {
        read_as.add_column(part, &header, column, None);
    }

    let shown = values.iter().find_map(Values::side);
    let finish = |mut values: Values<f64>, column| {
        values.assume(shown);
        values.assume_usual(table.decimal_habit());
        values.finish(Convention::DecimalMark, &header.label(column))
    };
    let [concurrencies, throughputs] = values;
    let points =
        finish(concurrencies, columns[0])?.into_iter().zip(finish(throughputs, columns[1])?);
    owners.into_iter().zip(points).for_each(|(owner, point)| tests[owner].points.push(point));
    let is_known = !matches!(table.format.content, Content::Unknown);
    if group.is_none() && !is_known && header.names.len() > 2 && has_repeats(&tests[0]) {
        let advice = "if they are of different systems, tell them apart with --group-column";
        read_as
            .warnings
            .push(format!("some rows have the same concurrency, and are fitted as one; {advice}"));
    }
    Ok(tests)
}

fn push(
    values: &mut Values<f64>,
    text: &str,
    line: u64,
    is_concurrency: bool,
) -> Result<(), String> {
    if text.is_empty() {
        return Err("is an empty cell".to_owned());
    }
    let reading = number::parse(&cell::plain(text)).ok_or("is not a number")?;
    let convert = |amount: Decimal| match amount.to_f64() {
        0.0 if is_concurrency => Err("is not above zero".to_owned()),
        value @ (0.0 | 1e-15..=1e15) => Ok(value),
        _ => Err("is negative or out of range".to_owned()),
    };
    values.push_reading(Convention::DecimalMark, reading, (line, text), convert)
}

fn has_repeats(test: &LoadTest) -> bool {
    let mut seen = std::collections::HashSet::new();
    !test.points.iter().all(|point| seen.insert(point.0.to_bits()))
}
