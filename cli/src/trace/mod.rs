//! Traces: when each item arrived, and how long its service took.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pushpace::sim::Job;

/// How to read a trace.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading a trace")]
pub struct TraceArgs {
    /// The column of arrivals
    #[arg(long, value_name = "COLUMN")]
    arrival_column: Option<String>,
    /// The column of service times
    #[arg(long, value_name = "COLUMN")]
    service_column: Option<String>,
}

impl TraceArgs {
    /// The first of these flags that was set.
    pub fn first_given(&self) -> Option<&'static str> {
        let arrival = self.arrival_column.as_ref().map(|_| "--arrival-column");
        arrival.or(self.service_column.as_ref().map(|_| "--service-column"))
    }
}

/// At least one item, in order of arrival.
#[derive(Debug)]
pub struct Trace {
    name: String,
    items: Vec<(Duration, Duration)>,
}

#[expect(clippy::len_without_is_empty, reason = "a trace is never empty")]
impl Trace {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn jobs(&self) -> impl Iterator<Item = Job> + '_ {
        self.items.iter().map(|(arrival, service)| Job::new(*arrival, *service))
    }
}

/// Reads the trace at `path`, or from stdin if that is `-`.
pub fn load(path: &Path, reading: &TraceArgs) -> Result<Trace> {
    let (name, input): (String, Box<dyn Read>) = if path == Path::new("-") {
        ("stdin".to_owned(), Box::new(io::stdin()))
    } else {
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        (name, Box::new(file))
    };
    let mut reader = csv::Reader::from_reader(input);
    let header = reader.headers()?.clone();
    let find = |column: &str| {
        header.iter().position(|name| name == column).with_context(|| format!("no {column} column"))
    };
    let arrival = find(reading.arrival_column.as_deref().unwrap_or("arrival_s"))?;
    let service = find(reading.service_column.as_deref().unwrap_or("service_s"))?;
    let mut items = Vec::new();
    for row in reader.records() {
        let row = row?;
        let time = |column: usize| anyhow::Ok(Duration::try_from_secs_f64(row[column].parse()?)?);
        items.push((time(arrival)?, time(service)?));
    }
    ensure!(!items.is_empty(), "{name} holds no items");
    items.sort_by_key(|item| item.0);
    Ok(Trace { name, items })
}
