//! `pushpace simulate` and `pushpace compare`, as a user runs them.

mod batches;
mod compare;
mod days;
mod dependency;
mod files;
mod runs;

use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

/// Two workers of 100 ms, offered twice what they can serve.
const SCENARIO: &str = r#"about = "Twice too much"
workers = 2
capacity = 4
target = "400ms"

[[phase]]
items = 100
arrival = { law = "constant", mean = "25ms" }
service = { law = "constant", mean = "100ms" }
"#;

fn folder_with(name: &str, content: impl AsRef<[u8]>) -> TempDir {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join(name), content).unwrap();
    folder
}

fn run_in(folder: impl AsRef<Path>, line: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pushpace"));
    command.current_dir(folder.as_ref()).args(line.split_whitespace()).output().unwrap()
}

#[track_caller]
fn stdout_in(folder: impl AsRef<Path>, line: &str) -> String {
    let output = run_in(folder, line);
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn json_in(folder: impl AsRef<Path>, line: &str) -> Value {
    serde_json::from_str(&stdout_in(folder, &format!("{line} --format json"))).unwrap()
}

#[track_caller]
fn json(line: &str) -> Value {
    json_in(".", line)
}

#[track_caller]
fn at(value: &Value, pointer: &str) -> f64 {
    value.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("{pointer}: {value}"))
}

#[track_caller]
fn assert_fails(output: &Output, code: i32, cause: &str) {
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(errors.contains(cause), "no {cause:?} in {errors}");
    assert_eq!((output.status.code(), output.stdout.len()), (Some(code), 0), "{errors}");
}
