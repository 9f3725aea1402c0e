//! The columns that sum up a buffer, in the live view and in printed lines.

use super::reading::{NEVER, Reading};
use crate::output::printable;
use crate::output::show::{count, number, optional, percent, seconds};

pub const STATE_WIDTH: usize = "target unreachable".len();

pub struct Column {
    pub heading: &'static str,
    pub width: usize,
    /// A narrow window drops the columns of the highest rank first.
    pub rank: u8,
    pub cell: fn(&Reading) -> String,
}

const fn column(
    heading: &'static str,
    width: usize,
    rank: u8,
    cell: fn(&Reading) -> String,
) -> Column {
    Column { heading, width, rank, cell }
}

pub const COLUMNS: [Column; 10] = [
    column("in/s", 7, 3, |r| optional(r.offered_per_s, rate)),
    column("done/s", 7, 5, |r| optional(r.throughput_per_s, rate)),
    column("depth", 6, 1, |r| optional(r.waiting, count)),
    column("lost", 7, 4, |r| optional(r.lost(), count)),
    column("headroom", 8, 6, headroom),
    column("workers", 7, 8, |r| optional(r.workers, count)),
    column("needed", 6, 7, workers_needed),
    column("catch up", 8, 9, catch_up),
    column("pred p99", 8, 2, |r| optional(r.latencies(2)[0], seconds)),
    column("obs p99", 8, 0, |r| optional(r.latencies(2)[1], seconds)),
];

/// A rate decays towards zero without reaching it, and its last digits are noise.
pub fn rate(per_second: f64) -> String {
    if per_second < 1.0 { format!("{per_second:.2}") } else { number(per_second) }
}

pub fn headroom(reading: &Reading) -> String {
    let bound = if reading.demand_censored { "<=" } else { "" };
    optional(reading.headroom, |share| format!("{bound}{:.0}%", share * 100.0))
}

pub fn workers_needed(reading: &Reading) -> String {
    let bound = if reading.demand_censored { ">=" } else { "" };
    optional(reading.workers_needed, |workers| format!("{bound}{}", count(workers)))
}

pub fn catch_up(reading: &Reading) -> String {
    optional(reading.time_to_catch_up_s, |it| if it < NEVER { seconds(it) } else { "never".into() })
}

pub fn share(share: Option<f64>) -> String {
    optional(share, percent)
}

pub fn state(reading: &Reading) -> String {
    printable(&reading.state.replace('_', " "))
}

/// The buffers' names, with their added labels where two have the same.
pub fn titles(readings: &[Reading]) -> Vec<String> {
    let groups = readings.chunk_by(|a, b| a.buffer == b.buffer);
    let titles = groups.flat_map(|group| {
        group.iter().map(|reading| match group.len() {
            1 => reading.buffer.clone(),
            _ => format!("{} {}", reading.buffer, reading.labels),
        })
    });
    titles.map(|title| printable(&title)).collect()
}
