//! Runs the binary and reads what it prints.

use std::process::{Command, Output};

use serde_json::Value;

/// Arguments are apart by spaces, except within single quotes.
pub fn command(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pushpace"));
    command.arg("model");
    for (index, part) in line.split('\'').enumerate() {
        if index % 2 == 1 {
            command.arg(part);
        } else {
            command.args(part.split_whitespace());
        }
    }
    command
}

#[track_caller]
pub fn success(output: Output) -> String {
    assert_eq!(output.status.code(), Some(0), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn stdout(line: &str) -> String {
    success(command(line).output().unwrap())
}

#[track_caller]
pub fn json(line: &str) -> Value {
    serde_json::from_str(&stdout(&format!("{line} --format json"))).unwrap()
}

#[track_caller]
pub fn assert_fails(command: &mut Command, code: i32, cause: &str) {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{command:?}: {message}");
    assert!(message.contains(cause) && output.stdout.is_empty(), "{command:?}: {message}");
}

#[track_caller]
pub fn assert_close(actual: &Value, expected: f64, tolerance: f64) {
    let gap = (actual.as_f64().unwrap() - expected).abs();
    assert!(gap <= tolerance * expected.abs() + 1e-305, "{actual} is not {expected}");
}
