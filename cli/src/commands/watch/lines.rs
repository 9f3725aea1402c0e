//! One line for each buffer at each sample, for pipes, files and scripts.

use anyhow::Result;

use super::columns::{self, COLUMNS, Column, STATE_WIDTH};
use super::reading::Reading;
use super::scrapes::Scrapes;
use crate::output::{self, Format, printable_json};

/// A failure is fatal at the first sample, which shows a wrong address, and at the last. Between
/// them it is a warning, since services restart.
pub fn run(mut scrapes: Scrapes, format: Format, samples: Option<u64>) -> Result<()> {
    let mut fault = None;
    for sample in 1..=samples.unwrap_or(u64::MAX) {
        match scrapes.take() {
            Ok(readings) => {
                fault = None;
                for reading in readings.iter().filter(|reading| reading.restarted) {
                    output::note(format_args!("{:?} has restarted", reading.buffer));
                }
                output::print(&render(&readings, format, sample == 1)?)?;
            }
            Err(error) if sample == 1 || Some(sample) == samples => return Err(error),
            Err(error) => {
                let message = format!("{error:#}");
                if fault.as_ref() != Some(&message) {
                    output::warn(&message);
                }
                fault = Some(message);
            }
        }
    }
    Ok(())
}

fn render(readings: &[Reading], format: Format, with_header: bool) -> Result<String> {
    let mut lines: Vec<_> = match format {
        Format::Json => {
            let line = |reading| Ok(printable_json(&serde_json::to_string(reading)?) + "\n");
            return readings.iter().map(line).collect();
        }
        Format::Csv => output::csv(&readings)?.lines().map(str::to_owned).collect(),
        Format::Table => table(readings),
    };
    if !with_header {
        lines.remove(0);
    }
    Ok(lines.join("\n") + "\n")
}

/// The widths are fixed and the name comes last, so that later samples line up.
fn table(readings: &[Reading]) -> Vec<String> {
    let line = |time: &str, state: &str, cell: &dyn Fn(&Column) -> String, name: &str| {
        let cells = COLUMNS.each_ref().map(|column| format!("{:>1$}", cell(column), column.width));
        format!("{time:8}  {state:STATE_WIDTH$} {}  {name}", cells.join(" "))
    };
    let header = line("UTC", "state", &|column| column.heading.to_owned(), "buffer");
    let rows = readings.iter().zip(columns::titles(readings)).map(|(reading, title)| {
        let time_of_day = reading.time.get(11..19).unwrap_or_default();
        let stuck = reading.stuck.iter().flat_map(|it| it.lines());
        let row = line(time_of_day, &columns::state(reading), &|it| (it.cell)(reading), &title);
        stuck.fold(row, |rows, item| rows + "\n  stuck: " + item)
    });
    std::iter::once(header).chain(rows).collect()
}
