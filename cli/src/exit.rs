//! Exit codes: 0 for success, 1 for a failure, 2 for a mistake on the command line.

use std::fmt::{self, Display};
use std::process::ExitCode;

use crate::output::{self, ReaderLeft};

#[derive(Debug)]
struct Usage(String);

impl Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// An error that exits with 2: flags that are out of range or do not go together.
pub fn usage(message: impl Display) -> anyhow::Error {
    Usage(message.to_string()).into()
}

pub(crate) fn code(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    if error.is::<ReaderLeft>() {
        return ExitCode::SUCCESS;
    }
    output::note(format_args!("error: {error:#}"));
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
