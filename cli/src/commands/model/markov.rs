//! A finite Markov chain.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use pushpace::model::MarkovChain;
use serde_json::json;

use super::answer::{Answer, Label, grid};
use crate::exit::usage;
use crate::output::{Table, show};
use crate::report::{Axis, Chart, Series};

const EXAMPLES: &str = "\
States are numbered from 0. Entries are numbers or fractions, apart by commas or spaces.

Examples:
  pushpace model markov --matrix '0.9 0.1; 1/2 1/2' --from 0 --at 3
  pushpace model markov --continuous --matrix '0 0.01; 0.5 0' --until 1";

/// Room for the largest chain with every digit of every entry.
const MOST_BYTES: u64 = 32 << 20;
/// A chart follows this many states over time. Larger chains show only where they end up.
const MOST_CURVES: usize = 12;

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A file with a line for each row of the matrix, or - for stdin
    #[arg(required_unless_present = "matrix", conflicts_with = "matrix")]
    file: Option<PathBuf>,

    /// The matrix itself, with a semicolon between rows
    #[arg(long, value_name = "ROWS", allow_hyphen_values = true)]
    matrix: Option<String>,

    /// The entries are rates, and not the probabilities of a step
    #[arg(long)]
    continuous: bool,

    /// The state at the start, or the probability of each, as in 0.5,0.5
    #[arg(long, value_name = "START", requires = "at", value_delimiter = ',', value_parser = entry)]
    from: Vec<f64>,

    /// Also give the distribution after so many steps, or this time in the unit of the rates
    #[arg(long, value_name = "X", requires = "from")]
    at: Option<f64>,

    /// Also give the mean time from each state to the first of these
    #[arg(long, value_name = "STATE", value_delimiter = ',')]
    until: Vec<usize>,
}

fn entry(text: &str) -> Result<f64, String> {
    let (above, below) = text.split_once('/').unwrap_or((text, "1"));
    let value = above.parse::<f64>().and_then(|above| Ok(above / below.parse::<f64>()?));
    value.ok().filter(|value| value.is_finite()).ok_or_else(|| {
        format!("`{}` is not a number or a fraction", text.chars().take(40).collect::<String>())
    })
}

/// `place` says what a row is called in a message.
fn matrix<'a>(rows: impl Iterator<Item = &'a str>, place: &str) -> Result<Vec<Vec<f64>>, String> {
    let row = |(index, row): (usize, &str)| {
        // An empty cell between commas stays, to be refused.
        let cells = row
            .split(',')
            .flat_map(|cell| cell.split_whitespace().chain(cell.trim().is_empty().then_some("")));
        let locate =
            |column: usize, error| format!("{place} {}, column {}: {error}", index + 1, column + 1);
        cells.enumerate().map(|(column, cell)| entry(cell).map_err(|e| locate(column, e))).collect()
    };
    rows.enumerate().filter(|(_, row)| !row.trim().is_empty()).map(row).collect()
}

fn read(path: &Path) -> Result<String> {
    let source: Box<dyn Read> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut text = String::new();
    source.take(MOST_BYTES + 1).read_to_string(&mut text)?;
    ensure!(text.len() as u64 <= MOST_BYTES, "it is larger than {} MiB", MOST_BYTES >> 20);
    Ok(text)
}

impl Args {
    fn chain(&self) -> Result<MarkovChain> {
        let build = if self.continuous { MarkovChain::continuous } else { MarkovChain::discrete };
        let Some(path) = &self.file else {
            let rows = self.matrix.as_deref().unwrap_or_default().split([';', '\n']);
            return Ok(build(matrix(rows, "--matrix, row").map_err(usage)?)?);
        };
        let text = read(path).with_context(|| format!("cannot read {}", show::path(path)))?;
        // A fault in a file is not one on the command line, so it loses its type.
        let rows = matrix(text.trim_start_matches('\u{feff}').lines(), "line");
        let chain = rows.and_then(|rows| build(rows).map_err(|error| error.to_string()));
        chain.map_err(|error| anyhow!("{}: {error}", show::path(path)))
    }

    fn start(&self, states: usize) -> Result<Vec<f64>> {
        let [state] = self.from[..] else {
            return Ok(self.from.clone());
        };
        let start: Vec<f64> = (0..states).map(|each| f64::from(each as f64 == state)).collect();
        if !start.contains(&1.0) {
            return Err(usage(format_args!(
                "--from is {state}, but the states are 0 to {}",
                states - 1
            )));
        }
        Ok(start)
    }
}

pub fn answer(args: &Args) -> Result<Answer> {
    let chain = args.chain()?;
    let start = args.start(chain.states())?;
    let later = args.at.map(|time| chain.distribution_at(&start, time)).transpose()?;
    let until = (!args.until.is_empty()).then(|| chain.mean_time_to(&args.until)).transpose()?;
    let stationary = chain.stationary();
    let note = stationary.as_ref().err().map(|error| format!("Note: {error}."));
    let stationary = stationary.ok();

    let mut header = vec!["state".to_owned(), "stationary".to_owned()];
    header.extend(args.at.map(|time| format!("at {time}")));
    header.extend(until.as_ref().map(|_| "mean time to goal".to_owned()));
    let (mut table, mut rows) = (Table::new(header), Vec::new());
    for state in 0..chain.states() {
        let [share, chance] = [&stationary, &later].map(|all| all.as_ref().map(|all| all[state]));
        let time = until.as_ref().map(|times| times[state]);
        let mut cells = vec![state.to_string(), show::optional(share, show::percent)];
        cells.extend(chance.map(show::percent));
        cells.extend(time.map(|time| show::optional(time, show::number)));
        table.row(cells);
        rows.push(json!({
            "state": state,
            "stationary_probability": share,
            "probability_at": chance,
            "mean_time_until": time,
        }));
    }
    let (irreducible, period) = (chain.is_irreducible(), chain.period());
    let (at, continuous) = (args.at, args.continuous);
    let title =
        format!("Markov chain in {} time", if continuous { "continuous" } else { "discrete" });
    let may_miss = until.is_some_and(|times| times.contains(&None));
    Ok(Answer::new("markov", &title, Label::Exact)
        .fields(json!({"continuous": continuous, "irreducible": irreducible, "period": period}))
        .rows("states", rows)
        .figures([
            ("Irreducible", if irreducible { "yes" } else { "no" }.to_owned()),
            ("Period", show::optional(period, |period| period.to_string())),
        ])
        .table(table)
        .notes(note)
        .notes(may_miss.then_some("From a state with no mean time, the goal may never be reached."))
        .charts(move || {
            let y = Axis::linear("probability").percent();
            let mut chart = Chart::new("Distribution over the states", Axis::linear("state"), y);
            for (name, shares) in [("stationary", stationary), ("at the time given", later)] {
                if let Some(shares) = shares {
                    chart = chart.with(Series::scatter(name, (0..).map(f64::from).zip(shares)));
                }
            }
            let end = at.filter(|_| chain.states() <= MOST_CURVES);
            [chart]
                .into_iter()
                .chain(end.map(|end| course(&chain, &start, end, continuous)))
                .collect()
        }))
}

fn course(chain: &MarkovChain, start: &[f64], end: f64, continuous: bool) -> Chart {
    let times = grid(0.0, end);
    let times = times.map(|time| if continuous { time } else { time.round() });
    let solve = |time| Some((time, chain.distribution_at(start, time).ok()?));
    let sweep: Vec<_> = times.filter_map(solve).collect();
    let x = Axis::linear(if continuous { "time" } else { "steps" });
    let chart = Chart::new("From the start", x, Axis::linear("probability").percent());
    (0..chain.states()).fold(chart, |chart, state| {
        let points = sweep.iter().map(|(time, shares)| (*time, shares[state]));
        chart.with(Series::line(&format!("state {state}"), points))
    })
}
