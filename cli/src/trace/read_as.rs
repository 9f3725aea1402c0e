//! How a file was read, which every output repeats so that a misreading can be seen.

use std::io::{self, IsTerminal};

use serde::Serialize;

use crate::output::{self, printable};
use crate::report::Page;

#[derive(Clone, Debug, Default, Serialize)]
pub struct ReadAs {
    #[serde(skip)]
    pub(super) name: String,
    pub summary: String,
    /// What was assumed or left out.
    pub warnings: Vec<String>,
}

impl ReadAs {
    fn sentence(&self) -> String {
        format!("Read {} as {}.", printable(&self.name), self.summary)
    }

    fn named_warnings(&self) -> impl Iterator<Item = String> {
        self.warnings.iter().map(|warning| format!("{}: {warning}", printable(&self.name)))
    }

    pub(super) fn warn_on_stderr(&self) {
        self.named_warnings().for_each(output::warn);
    }

    /// For stdout. A terminal has shown the warnings already, but a file would lose them.
    pub fn text(&self) -> String {
        let warnings = self.named_warnings().filter(|_| !io::stdout().is_terminal());
        warnings.fold(self.sentence(), |text, warning| format!("{text}\nWarning: {warning}"))
    }

    pub fn warn_on(&self, page: &mut Page) {
        for warning in self.named_warnings() {
            page.warning(&warning);
        }
    }

    pub fn explain_on(&self, page: &mut Page) {
        page.paragraph(&self.sentence());
    }
}
