//! Rows that cannot be read. They stop the file, or with `--skip-bad-rows` are counted.

use std::fmt::{self, Display};

use anyhow::{Error, Result, anyhow};

use crate::output::show;

/// A fault that leaves the rows after it readable.
#[derive(Debug)]
pub struct BadRow(pub String);

impl Display for BadRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadRow {}

#[derive(Default)]
pub struct BadRows {
    pub are_skipped: bool,
    pub count: u64,
    pub first: Option<Error>,
}

impl BadRows {
    /// A fault in the first row is more likely the whole file's, so skipping is not suggested.
    pub fn note(&mut self, error: Error, follows_good_rows: bool) -> Result<()> {
        if self.are_skipped {
            self.count += 1;
            self.first.get_or_insert(error);
            Ok(())
        } else if follows_good_rows {
            Err(anyhow!("{error}. To leave such rows out, give --skip-bad-rows"))
        } else {
            Err(error)
        }
    }

    pub fn warning(&self, good_rows: u64) -> Option<String> {
        let (count, all) = (show::count(self.count), show::count(self.count + good_rows));
        let first = self.first.as_ref()?;
        Some(format!("{first}; bad rows are left out, {count} of {all}, and their load with them"))
    }
}
