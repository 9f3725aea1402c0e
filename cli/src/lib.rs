//! The insides of the `pushpace` command, open to its tests and fuzz targets. Not a public API.
#![doc(hidden)]
#![allow(missing_docs)]
#![allow(rustdoc::all, reason = "the comments of the flags are plain text for `--help`")]
pub mod commands;
pub mod comparison;
pub mod day;
pub mod dependency;
pub mod destination;
pub mod duration;
pub mod exit;
pub mod item;
pub mod live;
pub mod outcome;
pub mod output;
pub mod policies;
pub mod progress;
pub mod quantile;
pub mod rate;
pub mod report;
pub mod rivals;
pub mod scenario;
pub mod trace;

/// Runs the command that the process's arguments name.
pub fn main() -> std::process::ExitCode {
    exit::code(commands::Cli::run())
}
