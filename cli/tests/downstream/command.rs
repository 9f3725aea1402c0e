//! A user's scripts and stored files.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

fn output(arguments: &str) -> String {
    let files = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/downstream/files");
    let mut command = Command::new(env!("CARGO_BIN_EXE_pushpace"));
    let output = command.current_dir(files).args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn json(arguments: &str) -> Value {
    serde_json::from_str(&output(&format!("{arguments} --format json"))).unwrap()
}

/// Each line is a command, a bar, and words.
fn lines(table: &str) -> impl Iterator<Item = (&str, Vec<&str>)> {
    let line = |line| str::split_once(line, " | ").unwrap();
    table.lines().map(line).map(|(command, words)| (command, words.split(' ').collect()))
}

#[test]
fn stored_files_open_whole() {
    for (file, items, seconds) in [("trace.csv", 200, 10.02), ("recording.csv", 4, 0.75)] {
        let run = json(&format!("simulate {file} --policy block --workers 8"));
        assert_eq!(run["completed"], items, "{file}");
        assert!((run["duration_s"].as_f64().unwrap() - seconds).abs() < 1e-9, "{file}: {run}");
    }
    let run = json("simulate scenario.toml --policy block");
    assert_eq!((&run["offered"], &run["target_s"]), (&1200.into(), &0.25.into()));
}

#[test]
fn every_flag_is_still_there() {
    for (command, flags) in lines(include_str!("files/flags.txt")) {
        let help = output(&format!("{command} --help"));
        let words: Vec<_> = help.split([' ', '\n', ',']).collect();
        flags.iter().for_each(|flag| assert!(words.contains(flag), "{command} lost {flag}"));
    }
}

#[test]
fn every_json_key_is_still_there() {
    for (command, pointers) in lines(include_str!("files/keys.txt")) {
        let result = json(command);
        pointers
            .iter()
            .for_each(|key| assert!(result.pointer(key).is_some(), "{command} lost {key}"));
    }
}
