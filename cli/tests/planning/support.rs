use std::fmt::Write as _;
use std::io::{Seek, Write};
use std::process::Command;
use std::time::Duration;

use clap::Parser;
use pushpace::sim::{Phase, Workload};
use pushpace_cli::trace::{self, Trace, TraceArgs};
use serde_json::Value;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    reading: TraceArgs,
}

pub fn read(file: impl AsRef<[u8]>, flags: &str) -> anyhow::Result<Trace> {
    read_with(file, &flags.split_whitespace().collect::<Vec<_>>())
}

/// For flags with blanks in them.
pub fn read_with(file: impl AsRef<[u8]>, flags: &[&str]) -> anyhow::Result<Trace> {
    trace::read("log", file.as_ref(), &reading(flags)?)
}

pub fn reading(flags: &[&str]) -> Result<TraceArgs, clap::Error> {
    Ok(Flags::try_parse_from(["test"].iter().chain(flags))?.reading)
}

/// One of the invented files in `logs`. Most hold the 20 requests of `clean.csv`.
pub fn log(name: &str) -> String {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/planning/logs");
    std::fs::read_to_string(folder.join(name)).unwrap()
}

/// The items in an order that does not depend on that of the file.
pub fn sorted(trace: &Trace) -> Vec<(f64, f64)> {
    let mut items = millis(trace);
    items.sort_by(|a, b| a.partial_cmp(b).unwrap());
    items
}

pub fn clean() -> Vec<(f64, f64)> {
    sorted(&read(log("clean.csv"), "").unwrap())
}

pub fn has_warning(trace: &Trace, part: &str) -> bool {
    trace.read_as.warnings.iter().any(|warning| warning.contains(part))
}

#[track_caller]
pub fn refusal(file: impl AsRef<[u8]>, flags: &str) -> String {
    format!("{:#}", read(file, flags).unwrap_err())
}

/// Each item's arrival and service time, in milliseconds.
pub fn millis(trace: &Trace) -> Vec<(f64, f64)> {
    trace.items().iter().map(|it| (it.arrival as f64 / 1e6, it.service as f64 / 1e6)).collect()
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A clean trace of these phases.
pub fn drawn(phases: impl IntoIterator<Item = Phase>) -> String {
    let mut text = "arrival_s,service_s\n".to_owned();
    for job in Workload::new(phases).jobs(7) {
        let (arrival, service) = (job.arrival().as_secs_f64(), job.service().as_secs_f64());
        writeln!(text, "{arrival:.9},{service:.9}").unwrap();
    }
    text
}

pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// Runs the command in a folder, which the paths in its arguments are relative to.
pub struct Shell(pub tempfile::TempDir);

impl Shell {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn with(name: &str, text: impl AsRef<[u8]>) -> Self {
        Self::new().and(name, text)
    }

    pub fn and(self, name: &str, text: impl AsRef<[u8]>) -> Self {
        std::fs::write(self.0.path().join(name), text).unwrap();
        self
    }

    pub fn file(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    pub fn pipe(&self, stdin: &str, line: &str) -> Outcome {
        let mut input = tempfile::tempfile().unwrap();
        input.write_all(stdin.as_bytes()).unwrap();
        input.rewind().unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_pushpace"));
        command
            .args(line.split(' ').filter(|word| !word.is_empty()))
            .current_dir(self.0.path())
            .stdin(input);
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Outcome {
            code: output.status.code(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    pub fn run(&self, line: &str) -> Outcome {
        self.pipe("", line)
    }

    #[track_caller]
    pub fn text(&self, line: &str) -> String {
        let outcome = self.run(line);
        assert_eq!(outcome.code, Some(0), "{line}: {}", outcome.stderr);
        outcome.stdout
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --format json"))).unwrap()
    }

    #[track_caller]
    pub fn assert_fails(&self, line: &str, code: i32, cause: &str) {
        let outcome = self.run(line);
        assert_eq!(outcome.code, Some(code), "{line}: {}", outcome.stderr);
        assert!(outcome.stderr.contains(cause), "{line}: {}", outcome.stderr);
    }
}

#[track_caller]
pub fn assert_near(value: &Value, expected: f64, tolerance: f64) {
    let value = value.as_f64().unwrap_or(f64::NAN);
    assert!(
        (value - expected).abs() <= tolerance * expected.abs(),
        "{value} is not near {expected}"
    );
}
