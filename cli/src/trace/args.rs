//! The flags that say how to read a trace.

use std::time::Duration;

use super::cell::{Side, Unit};
use super::formats::Format;
use super::table::{Condition, parse_pattern};

/// How to read a trace.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Reading a trace (a COLUMN is a name, or a position from 1)")]
pub struct TraceArgs {
    /// The tool that wrote the file, or `table` for none of them [default: as the file shows]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    pub(super) log_format: Option<&'static Format>,

    /// Read the lines that match this regular expression. Its named groups are the columns, as in
    /// 'time=(?<end>\S+).* duration=(?<service>\S+)'
    #[arg(long, value_name = "REGEX", value_parser = parse_pattern, conflicts_with = "log_format")]
    #[arg(allow_hyphen_values = true)]
    pub(super) pattern: Option<regex::Regex>,

    /// Read only rows with COLUMN=TEXT, COLUMN!=TEXT, COLUMN~REGEX or COLUMN!~REGEX; may be repeated
    #[arg(long = "where", value_name = "CONDITION")]
    pub(super) conditions: Vec<Condition>,

    /// Leave out the rows that cannot be read, and count them
    #[arg(long)]
    pub(super) skip_bad_rows: bool,

    /// Spread time stamps that were rounded down to this step, such as 1s, at random within it
    #[arg(long, value_name = "STEP", value_parser = crate::duration::parse_positive)]
    pub(super) spread: Option<Duration>,

    /// The column of arrivals: offsets, epoch numbers or dates
    #[arg(long, value_name = "COLUMN")]
    pub(super) arrival_column: Option<String>,

    /// The column of gaps between arrivals, in place of arrivals
    #[arg(long, value_name = "COLUMN", conflicts_with = "arrival_column")]
    pub(super) gap_column: Option<String>,

    /// The column of service times, or of sizes that --service-unit turns into times
    #[arg(long, value_name = "COLUMN")]
    pub(super) service_column: Option<String>,

    /// The column of times at which service began
    #[arg(long, value_name = "COLUMN")]
    pub(super) start_column: Option<String>,

    /// The column of times at which service ended
    #[arg(long, value_name = "COLUMN")]
    pub(super) end_column: Option<String>,

    /// What 1 stands for in arrivals, gaps, starts and ends: ns, us, ms, s, min, h, d, or a time
    /// such as 100ns
    #[arg(long, value_name = "UNIT")]
    pub(super) arrival_unit: Option<Unit>,

    /// What 1 stands for in service times: a unit, or a time such as 25ms to scale a size
    #[arg(long, value_name = "UNIT")]
    pub(super) service_unit: Option<Unit>,

    /// The decimal mark, for a file that does not show whether 1,250 is above a thousand
    #[arg(long, value_name = "MARK")]
    decimal: Option<DecimalMark>,

    /// The order in dates such as 01/02/2024, for a file that does not show it
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum DecimalMark {
    Point,
    Comma,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum DateOrder {
    Dmy,
    Mdy,
}

impl TraceArgs {
    /// The first of these flags that was set.
    pub fn first_given(&self) -> Option<&'static str> {
        self.first_about_times().or(first([
            ("--log-format", self.log_format.is_some()),
            ("--pattern", self.pattern.is_some()),
            ("--where", !self.conditions.is_empty()),
            ("--skip-bad-rows", self.skip_bad_rows),
            ("--decimal", self.decimal.is_some()),
        ]))
    }

    /// The first that was set and has no meaning for a table of plain numbers.
    pub(super) fn first_about_times(&self) -> Option<&'static str> {
        first([
            ("--spread", self.spread.is_some()),
            ("--arrival-column", self.arrival_column.is_some()),
            ("--gap-column", self.gap_column.is_some()),
            ("--service-column", self.service_column.is_some()),
            ("--start-column", self.start_column.is_some()),
            ("--end-column", self.end_column.is_some()),
            ("--arrival-unit", self.arrival_unit.is_some()),
            ("--service-unit", self.service_unit.is_some()),
            ("--date-order", self.date_order.is_some()),
        ])
    }

    pub(super) fn decimal(&self) -> Option<Side> {
        self.decimal.map(|mark| match mark {
            DecimalMark::Point => Side::POINT,
            DecimalMark::Comma => Side::COMMA,
        })
    }

    pub(super) fn date_order(&self) -> Option<Side> {
        self.date_order.map(|order| match order {
            DateOrder::Dmy => Side::DAY_FIRST,
            DateOrder::Mdy => Side::MONTH_FIRST,
        })
    }
}

fn first<const N: usize>(flags: [(&'static str, bool); N]) -> Option<&'static str> {
    flags.into_iter().find_map(|(flag, is_given)| is_given.then_some(flag))
}
