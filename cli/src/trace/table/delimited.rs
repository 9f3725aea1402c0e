//! Rows of CSV and its relatives.
//!
//! The `csv` crate is not used here: it lets a stray quote swallow rows in silence, has no limit
//! on a record, and miscounts lines around empty ones and bare carriage returns.

use std::collections::VecDeque;

use anyhow::{Result, anyhow, bail};

use super::text::{MAX_LINE, Place, Text};
use super::{BadRow, CUT_SHORT, Header, Oddity, Row, SEARCHED, header, trim};

#[derive(Debug, PartialEq)]
pub enum Split {
    Whole,
    /// A quoted cell goes on in the next line.
    OpenQuote,
    /// Text follows a closing quote.
    StrayQuote,
}

/// Splits a record into the cells of `row`. A space as the delimiter stands for any run of blanks.
pub fn split(record: &str, delimiter: u8, row: &mut Row) -> Split {
    row.text.clear();
    row.cells.clear();
    let delimiter = char::from(delimiter);
    let is_padding = |c: char| c == ' ' || (c == '\t' && delimiter != '\t');
    let ends_cell = |c: char| c == delimiter || (c == '\t' && delimiter == ' ');
    let mut rest = if delimiter == ' ' { record.trim_end() } else { record };
    loop {
        let start = row.text.len();
        rest = rest.trim_start_matches(is_padding);
        let is_quoted = rest.starts_with('"');
        while let Some(inside) = rest.strip_prefix('"') {
            let Some((text, after)) = inside.split_once('"') else {
                return Split::OpenQuote;
            };
            row.text.push_str(text);
            row.text.extend(after.starts_with('"').then_some('"'));
            rest = after;
        }
        let end = rest.find(ends_cell);
        let text = &rest[..end.unwrap_or(rest.len())];
        if is_quoted && !trim(text).is_empty() {
            return Split::StrayQuote;
        }
        row.text.push_str(text);
        row.cells.push(start..row.text.len());
        match end {
            Some(end) => rest = &rest[end + 1..],
            None => return Split::Whole,
        }
    }
}

/// A comment or a Markdown fence. `#DIV/0!`, `####` and `#17` are cells.
pub fn is_remark(line: &str) -> bool {
    let line = line.trim_start();
    line == "#" || ["# ", "## ", "// ", "```"].iter().any(|mark| line.starts_with(mark))
}

pub struct Delimited<'a> {
    text: Text<'a>,
    /// Lines that were read in search of the header.
    ahead: VecDeque<(String, Place)>,
    delimiter: u8,
    record: String,
    /// How many cells a row needs to reach every selected column.
    needed: usize,
    short: Oddity,
    repeated_header: Oddity,
    cut: Oddity,
}

impl<'a> Delimited<'a> {
    /// `is_mixed` allows for rows of several kinds and widths, among which a filter chooses.
    pub fn open(
        mut text: Text<'a>,
        is_known: &dyn Fn(&str) -> bool,
        is_mixed: bool,
    ) -> Result<(Header, Self)> {
        let (mut lines, mut places, mut line) = (Vec::new(), Vec::new(), String::new());
        while lines.len() < SEARCHED
            && let Some(place) = text.read_line(&mut line)?
        {
            lines.push(std::mem::take(&mut line));
            places.push(place);
        }
        let mut found = header::find(&lines, is_known)?;
        if is_mixed && found.header.is_missing() {
            let mut row = Row::default();
            for line in &lines {
                split(line, found.delimiter, &mut row);
                found.header.names.resize(row.width().max(found.header.names.len()), String::new());
            }
        }
        let rows = Self {
            text,
            ahead: lines.into_iter().zip(places).skip(found.lines_before_data).collect(),
            delimiter: found.delimiter,
            record: String::new(),
            needed: 0,
            short: Oddity::default(),
            repeated_header: Oddity::default(),
            cut: Oddity::default(),
        };
        Ok((found.header, rows))
    }

    pub fn delimiter(&self) -> u8 {
        self.delimiter
    }

    pub fn select(&mut self, columns: &[usize]) {
        self.needed = columns.iter().max().map_or(0, |last| last + 1);
    }

    pub fn read(&mut self, header: &Header, row: &mut Row) -> Result<bool> {
        while self.read_record(row)? {
            // Empty rows, and the rule under a header in Markdown or from a database's shell.
            let is_rule = |cell: &str| cell.bytes().all(|byte| b"-=:+\x1a".contains(&byte));
            if row.cells().all(is_rule) {
                continue;
            }
            if row.cells().eq(header.names.iter().map(String::as_str)) {
                self.repeated_header.note(row.line);
                continue;
            }
            if row.width() > 1 || header.names.len() == 1 || !self.record.starts_with('#') {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Checks the width of the row that was read last. False if the file ends inside it.
    pub fn is_whole(&mut self, header: &Header, row: &Row) -> Result<bool> {
        let (line, width, named) = (row.line, row.width(), header.names.len());
        if let Some(extra) = (named..width).find(|&column| !row.cell(column).is_empty()) {
            bail!(BadRow(format!(
                "line {line}, column {}: the row has {width} cells, but line {} has {named}; \
                 a number or a text that holds the separator needs quotes",
                extra + 1,
                header.line
            )));
        }
        if width < self.needed && row.is_unfinished {
            self.cut.note(line);
            return Ok(false);
        }
        if width < self.needed && !row.is_summary() {
            let (record, missing) = (super::quoted(&self.record), header.label(self.needed - 1));
            bail!(BadRow(format!("line {line}: the row {record} ends before {missing}")));
        }
        if header.names.iter().skip(width).any(|name| !name.is_empty()) {
            self.short.note(line);
        }
        Ok(true)
    }

    fn read_record(&mut self, row: &mut Row) -> Result<bool> {
        let mut place = loop {
            self.record.clear();
            match self.append_line()? {
                None => return Ok(false),
                Some(place) if !is_remark(&self.record) => break place,
                Some(_) => {}
            }
        };
        row.line = place.line;
        loop {
            let outcome = split(&self.record, self.delimiter, row);
            row.is_unfinished = place.is_unfinished;
            let (line, column) = (row.line, row.width() + 1);
            match outcome {
                Split::Whole => return Ok(true),
                Split::StrayQuote => {
                    let fault =
                        format!("line {line}, column {column}: text follows a closing quote");
                    // A record of several lines may have swallowed good rows.
                    return Err(if place.line == line {
                        BadRow(fault).into()
                    } else {
                        anyhow!(fault)
                    });
                }
                Split::OpenQuote if place.is_unfinished && place.line == line => {
                    self.cut.note(line);
                    return Ok(false);
                }
                Split::OpenQuote => match self.append_up_to_quote()? {
                    Some(next) => place = next,
                    None => bail!("line {line}, column {column}: a quote is never closed"),
                },
            }
        }
    }

    /// Appends lines up to one that can close the open quote.
    fn append_up_to_quote(&mut self) -> Result<Option<Place>> {
        while self.record.len() <= MAX_LINE {
            self.record.push('\n');
            let start = self.record.len();
            let place = self.append_line()?;
            if place.is_none() || self.record[start..].matches('"').count() % 2 == 1 {
                return Ok(place);
            }
        }
        Ok(None)
    }

    fn append_line(&mut self) -> Result<Option<Place>> {
        let Some((line, place)) = self.ahead.pop_front() else {
            return self.text.read_line(&mut self.record);
        };
        self.record.push_str(&line);
        Ok(Some(place))
    }

    pub fn warnings(&self) -> Vec<String> {
        let warnings = [
            self.short.warning("fewer cells than the header; the last ones are taken as missing"),
            self.repeated_header.warning("the header comes again; all rows are taken as one set"),
            self.cut.warning(CUT_SHORT),
        ];
        warnings.into_iter().flatten().collect()
    }
}
