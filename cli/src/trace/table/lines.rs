//! Rows from lines of any shape. The named groups of a regular expression are the columns.

use anyhow::Result;
use regex::{CaptureLocations, Regex};

use super::text::Text;
use super::{Header, Oddity, Row, trim};

/// Fits clap's `value_parser`.
pub fn parse_pattern(text: &str) -> Result<Regex, String> {
    let pattern = Regex::new(text).map_err(|error| error.to_string())?;
    if pattern.capture_names().flatten().next().is_none() {
        return Err(r"name its groups, as in (?<end>\S+) took (?<service_ms>\d+)".to_owned());
    }
    Ok(pattern)
}

pub struct Lines<'a> {
    text: Text<'a>,
    pattern: Regex,
    /// The number of each column's group.
    groups: Vec<usize>,
    found: CaptureLocations,
    pub unmatched: Oddity,
}

impl<'a> Lines<'a> {
    pub fn open(text: Text<'a>, pattern: Regex) -> (Header, Self) {
        let named = pattern.capture_names().enumerate();
        let (groups, names) = named.filter_map(|(at, name)| Some((at, name?.to_owned()))).unzip();
        let found = pattern.capture_locations();
        let lines = Self { text, pattern, groups, found, unmatched: Oddity::default() };
        (Header { line: 1, names }, lines)
    }

    pub fn read(&mut self, row: &mut Row) -> Result<bool> {
        loop {
            row.text.clear();
            let Some(place) = self.text.read_line(&mut row.text)? else { return Ok(false) };
            if self.pattern.captures_read(&mut self.found, &row.text).is_some() {
                (row.line, row.is_unfinished) = (place.line, place.is_unfinished);
                let cell = |&group| self.found.get(group).map_or(0..0, |(start, end)| start..end);
                row.cells.clear();
                row.cells.extend(self.groups.iter().map(cell));
                return Ok(true);
            }
            if !trim(&row.text).is_empty() {
                self.unmatched.note(place.line);
            }
        }
    }
}
