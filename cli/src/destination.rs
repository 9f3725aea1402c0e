//! The files that commands write. A slip on the command line must not cost the user a log.

use std::fs::{self, File, OpenOptions};
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};

use crate::exit;
use crate::output::{self, show};

/// A kind of output. It replaces only an empty file, or an earlier one of its kind.
#[derive(Clone, Copy, Debug)]
pub struct Destination {
    /// Also the name of its flag.
    noun: &'static str,
    /// What every such file starts with.
    pub opening: &'static str,
}

impl Destination {
    pub const REPORT: Self = Self { noun: "report", opening: "<!DOCTYPE html>" };
    pub const SCENARIO: Self = Self { noun: "scenario", opening: "# Written by `pushpace fit`" };

    /// Finds a bad path before the work is done, and leaves the file as it was.
    pub fn check(self, path: Option<&Path>) -> Result<()> {
        let Some(path) = path else { return Ok(()) };
        let (noun, name) = (self.noun, show::path(path));
        let cannot = || format!("cannot write the {noun} to {name}");
        if self.may_write(path).with_context(cannot)? {
            return Ok(());
        }
        Err(exit::usage(format_args!(
            "--{noun} would overwrite {name}, which pushpace did not write as a {noun}; \
             name another file, or remove this one"
        )))
    }

    /// Writes the file, and says so on stderr.
    pub fn write(self, path: &Path, text: &str) -> Result<()> {
        let (noun, name) = (self.noun, show::path(path));
        fs::write(path, text).with_context(|| format!("cannot write the {noun} to {name}"))?;
        output::note(format_args!("Wrote {name}"));
        Ok(())
    }

    fn may_write(self, path: &Path) -> std::io::Result<bool> {
        // Opening a pipe or a device could disturb whoever reads it.
        if path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir()) {
            return Ok(true);
        }
        let is_new = path.symlink_metadata().is_err();
        OpenOptions::new().append(true).create(true).open(path)?;
        if is_new {
            return fs::remove_file(path).map(|()| true);
        }
        let mut start = Vec::new();
        File::open(path)?.take(self.opening.len() as u64).read_to_end(&mut start)?;
        Ok(start.is_empty() || start == self.opening.as_bytes())
    }
}
