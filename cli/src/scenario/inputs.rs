//! Turns each INPUT into scenarios: a built-in name, a scenario file or a trace.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use encoding_rs_io::DecodeReaderBytes;

use super::{Flags, Scenario, catalogue};
use crate::output::show;
use crate::trace::{self, TraceArgs};
use crate::{exit, output};

/// How much of a file is read to tell a scenario from a trace.
const SNIFFED_BYTES: u64 = 64 * 1024;
const MAX_FILE_BYTES: u64 = 4 << 20;

/// The scenarios that `inputs` name, with the flags applied.
pub fn resolve(inputs: &[PathBuf], flags: &Flags, reading: &TraceArgs) -> Result<Vec<Scenario>> {
    let mut scenarios = Vec::new();
    for input in inputs {
        scenarios.extend(open(input, reading)?);
    }
    with_flags(scenarios, flags, reading)
}

/// Like [`resolve`], but several inputs are the files of one trace.
pub fn resolve_merged(
    inputs: &[PathBuf],
    flags: &Flags,
    reading: &TraceArgs,
) -> Result<Vec<Scenario>> {
    with_flags(open_merged(inputs, reading)?, flags, reading)
}

/// The flags for reading a trace are a mistake if none of the scenarios is one.
pub fn check_trace_flags(scenarios: &[Scenario], reading: &TraceArgs) -> Result<()> {
    match reading.first_given().filter(|_| !scenarios.iter().any(Scenario::is_trace)) {
        Some(flag) => Err(exit::usage(format_args!("{flag} applies only to a trace"))),
        None => Ok(()),
    }
}

fn with_flags(
    mut scenarios: Vec<Scenario>,
    flags: &Flags,
    reading: &TraceArgs,
) -> Result<Vec<Scenario>> {
    check_trace_flags(&scenarios, reading)?;
    for scenario in &mut scenarios {
        flags.apply(scenario)?;
        if scenario.is_trace() && flags.workers.is_none() {
            let name = output::printable(&scenario.name);
            output::warn(format_args!("running {name} on 1 worker; set --workers"));
        }
    }
    Ok(scenarios)
}

/// The scenarios that one INPUT names, or the one trace that several files make.
pub fn open_merged(inputs: &[PathBuf], reading: &TraceArgs) -> Result<Vec<Scenario>> {
    if let [input] = inputs {
        return open(input, reading);
    }
    let is_built_in = |input: &Path| input.to_str().and_then(Scenario::built_in).is_some();
    if let Some(input) = inputs.iter().find(|it| is_built_in(it) || it.is_dir() || is_scenario(it))
    {
        let name = show::path(input);
        return Err(exit::usage(format_args!(
            "several inputs are read as one trace, but {name} is no trace"
        )));
    }
    Ok(vec![Scenario::from(trace::load(inputs, reading)?)])
}

/// The scenarios that one INPUT names, as they stand.
fn open(input: &Path, reading: &TraceArgs) -> Result<Vec<Scenario>> {
    if let Some(scenarios) = input.to_str().and_then(Scenario::built_in) {
        return Ok(scenarios);
    }
    let name = show::path(input);
    if name != "-" && !input.try_exists().unwrap_or(true) {
        let known = catalogue();
        bail!("`{name}` is neither a file nor a built-in scenario. Built in:\n{known}");
    }
    if input.is_dir() {
        return folder(input);
    }
    if is_scenario(input) {
        return Ok(vec![read(input)?]);
    }
    Ok(vec![Scenario::from(trace::load(&[input.to_owned()], reading)?)])
}

/// A folder of scenario files is a suite.
fn folder(path: &Path) -> Result<Vec<Scenario>> {
    let entries = fs::read_dir(path).and_then(|it| it.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<_> = entries.with_context(|| format!("cannot read {}", show::path(path)))?;
    files.retain(|file: &PathBuf| has_toml_extension(file));
    files.sort();
    if files.is_empty() {
        bail!("{} is a folder with no .toml scenario in it", show::path(path));
    }
    files.iter().map(|file| read(file)).collect()
}

pub fn has_toml_extension(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
}

fn is_scenario(path: &Path) -> bool {
    // Only a regular file can be looked into and then read again from its start.
    let mut head = Vec::new();
    has_toml_extension(path)
        || path.is_file()
            && File::open(path)
                .and_then(|file| file.take(SNIFFED_BYTES).read_to_end(&mut head))
                .is_ok()
            && String::from_utf8_lossy(&head).lines().any(|line| {
                ["[[phase]]", "[day]"].iter().any(|it| line.trim_start().starts_with(it))
            })
}

fn read(path: &Path) -> Result<Scenario> {
    let name = show::path(path);
    let mut text = String::new();
    File::open(path)
        .and_then(|file| {
            DecodeReaderBytes::new(file).take(MAX_FILE_BYTES + 1).read_to_string(&mut text)
        })
        .with_context(|| format!("cannot read {name}"))?;
    if text.len() as u64 > MAX_FILE_BYTES {
        bail!("{name}: a scenario file may hold at most {} MiB", MAX_FILE_BYTES >> 20);
    }
    super::parse(&path.display().to_string(), &text).context(name)
}
