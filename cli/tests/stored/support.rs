//! Runs the command as a user's script would, in the folder of stored files.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

/// The command with these arguments, which are separated by spaces.
pub fn command(arguments: &str) -> Command {
    let files = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/files");
    let mut command = Command::new(env!("CARGO_BIN_EXE_pushpace"));
    command.current_dir(files).args(arguments.split(' '));
    command
}

/// What the command prints. It must succeed.
pub fn output(arguments: &str) -> String {
    let output = command(arguments).output().unwrap();
    assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// What the command prints as JSON.
pub fn result(arguments: &str) -> Value {
    serde_json::from_str(&output(&format!("{arguments} --format json"))).unwrap()
}

/// Checks that the command's help has each of these words.
pub fn assert_help_names(command: &str, names: &str) {
    let help = output(&format!("{command} --help"));
    let words: Vec<_> = help.split([' ', '\n', ',', ']', ':']).collect();
    for name in names.split_whitespace() {
        assert!(words.contains(&name), "{command} lost {name}");
    }
}

/// Checks that the object at `pointer` has each of these keys, which may be `null`.
pub fn assert_keys(result: &Value, pointer: &str, keys: &str) {
    for key in keys.split_whitespace() {
        assert!(result.pointer(&format!("{pointer}/{key}")).is_some(), "lost {pointer}/{key}");
    }
}
