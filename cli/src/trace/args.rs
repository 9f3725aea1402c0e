//! The flags that say how to read a trace.

use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::cell::Unit;
use super::filter::Condition;
use super::formats::{Format, KNOWN};
use super::names::Role;

/// How to read a trace.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading a trace (a COLUMN is a name, or a position from 1)")]
pub struct TraceArgs {
    /// The tool that wrote the file, or `table` for none of them [default: as the file shows]
    #[arg(long, value_name = "NAME", ignore_case = true, value_parser = format())]
    pub(super) log_format: Option<&'static Format>,

    /// Read the lines that match this regular expression. Its named groups are the columns, as in
    /// 'time=(?<end>\S+).* duration=(?<service>\S+)'
    #[arg(long, value_name = "REGEX", value_parser = parse_pattern, conflicts_with = "log_format")]
    #[arg(allow_hyphen_values = true)]
    pub(super) pattern: Option<regex::Regex>,

    /// Read only rows with COLUMN=TEXT, COLUMN!=TEXT, COLUMN~REGEX or COLUMN!~REGEX; may be repeated
    #[arg(long = "where", value_name = "CONDITION")]
    pub(super) conditions: Vec<Condition>,

    /// The rows that failed, whose times say nothing of the work; may be repeated [default: as
    /// columns such as `success` and `status` show]
    #[arg(long, value_name = "CONDITION")]
    pub(super) failed: Vec<Condition>,

    /// Leave out the rows that cannot be read, and count them
    #[arg(long)]
    pub(super) skip_bad_rows: bool,

    /// Spread time stamps that were rounded down to this step, such as 1s, at random within it
    #[arg(long, value_name = "STEP", value_parser = crate::duration::parse_positive)]
    pub(super) spread: Option<Duration>,

    /// The column of arrivals: offsets, epoch numbers or dates
    #[arg(long, value_name = "COLUMN")]
    arrival_column: Option<String>,

    /// The column of gaps between arrivals, in place of arrivals
    #[arg(long, value_name = "COLUMN", conflicts_with = "arrival_column")]
    gap_column: Option<String>,

    /// The column of service times, or of sizes that --service-unit turns into times
    #[arg(long, value_name = "COLUMN")]
    pub(super) service_column: Option<String>,

    /// The column of times at which service began
    #[arg(long, value_name = "COLUMN")]
    start_column: Option<String>,

    /// The column of times at which service ended
    #[arg(long, value_name = "COLUMN")]
    end_column: Option<String>,

    /// What 1 stands for in arrivals, gaps, starts and ends: ns, us, ms, s, min, h, d, or a time
    /// such as 100ns
    #[arg(long, value_name = "UNIT")]
    pub(super) arrival_unit: Option<Unit>,

    /// What 1 stands for in service times: a unit, or a time such as 25ms to scale a size
    #[arg(long, value_name = "UNIT")]
    pub(super) service_unit: Option<Unit>,

    /// The decimal mark, for a file that does not show whether 1,250 is above a thousand
    #[arg(long, value_name = "MARK", value_parser = side(["point", "comma"]))]
    pub(super) decimal: Option<usize>,

    /// The order in dates such as 01/02/2024, for a file that does not show it
    #[arg(long, value_name = "ORDER", value_parser = side(["dmy", "mdy"]))]
    pub(super) date_order: Option<usize>,
}

/// Gives the position of the name, which is that of its side in a cell's reading.
fn side(names: [&'static str; 2]) -> impl TypedValueParser<Value = usize> {
    PossibleValuesParser::new(names).map(move |name| usize::from(name == names[1]))
}

fn format() -> impl TypedValueParser<Value = &'static Format> {
    let named = |name: String| KNOWN.iter().find(|it| it.name.eq_ignore_ascii_case(&name));
    PossibleValuesParser::new(KNOWN.iter().map(|it| it.name)).try_map(move |it| named(it).ok_or(""))
}

fn parse_pattern(text: &str) -> Result<regex::Regex, String> {
    let pattern = regex::Regex::new(text).map_err(|error| error.to_string())?;
    let advice = r"name its groups, as in (?<end>\S+) took (?<service_ms>\d+)";
    if pattern.capture_names().any(|it| it.is_some()) { Ok(pattern) } else { Err(advice.into()) }
}

impl TraceArgs {
    /// The first of these flags that was set.
    pub fn first_given(&self) -> Option<String> {
        self.first_about_times().or(first([
            ("--log-format", self.log_format.is_some()),
            ("--pattern", self.pattern.is_some()),
            ("--where", !self.conditions.is_empty()),
            ("--skip-bad-rows", self.skip_bad_rows),
            ("--decimal", self.decimal.is_some()),
        ]))
    }

    /// The first that was set and has no meaning for a table of plain numbers.
    pub(super) fn first_about_times(&self) -> Option<String> {
        self.columns().next().map(|(role, _)| role.flag()).or(first([
            ("--failed", !self.failed.is_empty()),
            ("--spread", self.spread.is_some()),
            ("--arrival-unit", self.arrival_unit.is_some()),
            ("--service-unit", self.service_unit.is_some()),
            ("--date-order", self.date_order.is_some()),
        ]))
    }

    /// The columns that the flags name.
    pub(super) fn columns(&self) -> impl Iterator<Item = (Role, &String)> {
        let stamps = [(Role::Arrival, &self.arrival_column), (Role::Gap, &self.gap_column)];
        let span = [(Role::Start, &self.start_column), (Role::End, &self.end_column)];
        let all = stamps.into_iter().chain(span).chain([(Role::Service, &self.service_column)]);
        all.filter_map(|(role, name)| Some((role, name.as_ref()?)))
    }
}

fn first(flags: [(&str, bool); 5]) -> Option<String> {
    flags.into_iter().find_map(|(flag, is_given)| is_given.then(|| flag.to_owned()))
}
