//! Results on stdout, as a table, JSON or CSV, and notes on stderr.

pub mod flat;
pub mod show;
mod table;

use std::fmt::{self, Display};
use std::io::{self, Write};

use anyhow::{Context, Result};
use serde::Serialize;

pub use flat::csv;
pub use table::Table;

/// The value of every command's `--format`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
    Csv,
}

impl Format {
    /// Prints `data` as JSON or as [`csv`], or else what `human` writes.
    pub fn print(self, data: &impl Serialize, human: impl FnOnce() -> String) -> Result<()> {
        self.print_with_rows(data, data, human)
    }

    /// Like [`print`](Self::print), for a result whose CSV holds only its `rows`.
    pub fn print_with_rows(
        self,
        data: &impl Serialize,
        rows: &impl Serialize,
        human: impl FnOnce() -> String,
    ) -> Result<()> {
        let text = match self {
            Self::Table => printable_lines(&human()),
            Self::Json => printable_json(&serde_json::to_string_pretty(data)?),
            Self::Csv => csv(rows)?,
        };
        print(&format!("{}\n", text.trim_end_matches('\n')))
    }
}

/// Whatever read stdout has closed it, as `head` does. The command ends quietly.
#[derive(Debug)]
pub(crate) struct ReaderLeft;

impl Display for ReaderLeft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("stdout was closed")
    }
}

impl std::error::Error for ReaderLeft {}

/// Writes to stdout as it stands. Unlike `print!`, it does not panic on a closed pipe.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderLeft.into()),
        result => result.context("cannot write to stdout"),
    }
}

/// Writes a line to stderr.
pub fn note(message: impl Display) {
    // With stderr gone there is nowhere left to say so.
    let _ = writeln!(io::stderr(), "{}", printable_lines(&message.to_string()));
}

/// Writes a warning to stderr.
pub fn warn(message: impl Display) {
    note(format_args!("warning: {message}"));
}

/// One line in which nothing can steer a terminal: such characters appear as escapes.
pub fn printable(text: &str) -> String {
    escaped(text, |c| c.escape_default().collect())
}

/// JSON allows some such characters in a string; they go as `\u` escapes.
pub fn printable_json(json: &str) -> String {
    escaped(json, |c| if c == '\n' { c.into() } else { format!("\\u{:04x}", u32::from(c)) })
}

fn escaped(text: &str, escape: fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if can_steer(c) {
            safe += &escape(c);
        } else {
            safe.push(c);
        }
    }
    safe
}

fn can_steer(c: char) -> bool {
    let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    c.is_control() || reorders || matches!(c, '\u{fffe}' | '\u{ffff}')
}

pub(crate) fn printable_lines(text: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}
