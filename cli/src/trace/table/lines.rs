//! Rows from lines of any shape. The named groups of a regular expression are the columns.

use anyhow::Result;
use regex::Regex;

use super::nginx::Additions;
use super::text::Text;
use super::{Next, UNMATCHED};
use crate::trace::cell::trim;
use crate::trace::header::Row;

pub struct Lines<'a> {
    pub text: Text<'a>,
    pub pattern: Regex,
    /// More columns, in the text that follows the match.
    pub additions: Option<Additions>,
}

impl Lines<'_> {
    pub fn read(&mut self, row: &mut Row) -> Result<Next> {
        let mut line = String::new();
        while trim(&line).is_empty() {
            (row.line, line) = (self.text.line, String::new());
            if !self.text.read_line(&mut line)? {
                return Ok(Next::End);
            }
        }
        row.is_unfinished = !line.ends_with('\n');
        let line = line.trim_end_matches('\n');
        let Some(found) = self.pattern.captures(line) else { return Ok(Next::LeftOut(UNMATCHED)) };
        let groups = found.iter().zip(self.pattern.capture_names()).filter(|it| it.1.is_some());
        row.cells.clear();
        row.cells.extend(groups.map(|(group, _)| group.map_or("", |it| it.as_str())));
        if let Some(additions) = &self.additions {
            row.cells.extend(additions.cells(&line[found.get_match().end()..]));
        }
        Ok(Next::Row)
    }
}
