//! What is stuck, from the status that a service's `Probes` give.

use anyhow::{Context, Result};
use serde::Deserialize;

use super::reading::Reading;
use crate::output::printable;
use crate::output::show::{optional, seconds};

const SHOWN: usize = 5;

#[derive(Deserialize)]
struct Status {
    buffers: Vec<Buffer>,
}

#[derive(Deserialize)]
struct Buffer {
    name: String,
    stuck: Vec<Stuck>,
}

#[derive(Deserialize)]
struct Stuck {
    id: String,
    summary: String,
    age_seconds: f64,
    next_try_seconds: Option<f64>,
}

/// Gives each reading a line for each of its buffer's worst items, safe to print.
pub fn add(readings: &mut [Reading], status: &str) -> Result<()> {
    let status: Status = serde_json::from_str(status).context("it is no status of `Probes`")?;
    let line = |it: &Stuck| {
        let (age, next_try) = (seconds(it.age_seconds), optional(it.next_try_seconds, seconds));
        printable(&format!("{} [age {age}, next try {next_try}, id {}]", it.summary, it.id)) + "\n"
    };
    for reading in readings {
        let buffer = status.buffers.iter().find(|buffer| buffer.name == reading.buffer);
        reading.stuck = buffer.map(|buffer| buffer.stuck.iter().take(SHOWN).map(line).collect());
    }
    Ok(())
}
