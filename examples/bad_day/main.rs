//! A pushpace consumer and a plain loop go through a burst, a slowdown and an outage side by side.
//! It needs no server, and takes about 35 seconds.
//!
//!     cargo run --example bad_day
//!     cargo run --example bad_day -- --virtual-time --picture docs/bad-day.svg
//!
//! The pushpace consumer is in `run.rs`, and the loop is in `plain.rs`.

mod database;
mod day;
mod outcome;
mod picture;
mod plain;
mod run;
#[cfg(test)]
mod tests;
mod text;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tokio::runtime::Builder;

/// Runs a pushpace consumer and a plain loop through a burst, a slowdown and an outage.
#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    settings: run::Settings,
    /// Skip the waiting, by running on tokio's paused clock
    #[arg(long)]
    virtual_time: bool,
    /// Draw the run as an SVG, and write it to this file
    #[arg(long, value_name = "FILE")]
    picture: Option<PathBuf>,
}

fn main() -> ExitCode {
    match show(Flags::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn show(flags: Flags) -> Result<(), Box<dyn Error>> {
    let runtime =
        Builder::new_current_thread().enable_time().start_paused(flags.virtual_time).build()?;
    let day = flags.settings.day;
    text::print_introduction(flags.settings);
    let run =
        runtime.block_on(run::run(flags.settings, |sample| text::print_sample(sample, day)))?;
    println!("\n{}", text::summary(&run, day));
    if let Some(path) = flags.picture {
        std::fs::write(&path, picture::draw(&run, day)?)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    Ok(())
}
