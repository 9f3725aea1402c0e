//! Rows of CSV and its relatives. A space as the delimiter stands for any run of blanks.

use std::io::{self, Read};

use anyhow::{Result, bail};

use super::Next;
use super::text::{MAX_LINE, Text, is_remark};
use crate::trace::cell::{quoted, trim};
use crate::trace::header::{CUT_SHORT, Header, Row};

/// Hands the parser one line at a time, so that the lines of each record are known.
struct Feed<'a> {
    text: Text<'a>,
    has_blanks: bool,
    record: String,
    fed: usize,
    first_line: u32,
    is_unfinished: bool,
}

impl Read for Feed<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        while self.fed == self.record.len() && self.fed <= MAX_LINE {
            if self.fed == 0 {
                self.first_line = self.text.line;
            }
            if !self.text.read_line(&mut self.record).map_err(io::Error::other)? {
                break;
            }
            self.is_unfinished = !self.record.ends_with('\n');
            if self.fed == 0 && (trim(&self.record).is_empty() || is_remark(&self.record)) {
                self.record.clear();
            } else if self.fed == 0 && self.has_blanks {
                self.record = self.record.split_whitespace().collect::<Vec<_>>().join(" ") + "\n";
            } else if self.is_unfinished {
                self.record.push('\n');
            }
        }
        let count = (&self.record.as_bytes()[self.fed..]).read(bytes)?;
        self.fed += count;
        Ok(count)
    }
}

pub struct Delimited<'a> {
    reader: csv::Reader<Feed<'a>>,
    pub delimiter: u8,
}

impl<'a> Delimited<'a> {
    pub fn new(text: Text<'a>, delimiter: u8) -> Self {
        let (has_blanks, record) = (delimiter == b' ', String::new());
        let feed = Feed { text, has_blanks, record, fed: 0, first_line: 0, is_unfinished: false };
        let mut builder = csv::ReaderBuilder::new();
        builder.has_headers(false).flexible(true).delimiter(delimiter);
        Self { reader: builder.from_reader(feed), delimiter }
    }

    pub fn next_line(&self) -> u32 {
        self.reader.get_ref().text.line
    }

    pub fn read(&mut self, row: &mut Row) -> Result<Next> {
        self.reader.get_mut().record.clear();
        self.reader.get_mut().fed = 0;
        if !self.reader.read_record(&mut row.cells)? {
            return Ok(Next::End);
        }
        let feed = self.reader.get_ref();
        (row.line, row.is_unfinished) = (feed.first_line, feed.is_unfinished);
        // The parser forgives a stray quote, which then swallows the rows below it in silence.
        let is_stray = |cell: &str| {
            let is_plain = !cell.contains('\n') && feed.record.contains(cell.trim());
            !is_plain && !feed.record.contains(&format!("\"{}\"", cell.replace('"', "\"\"")))
        };
        let stray = feed.record.contains('"').then(|| row.cells.iter().position(is_stray));
        let Some(column) = stray.flatten().map(|at| at + 1) else { return Ok(Next::Row) };
        let cause = "a quote is never closed, or text follows its closing quote";
        let fault = format!("line {}, column {column}: {cause}", row.line);
        match self.next_line() - row.line {
            0 => Ok(Next::LeftOut(CUT_SHORT)),
            1 if !row.is_unfinished => Ok(Next::Bad(fault)),
            _ => bail!(fault),
        }
    }
}

/// Checks that a row has the `needed` cells, and none that the header lacks.
pub fn check_width(header: &Header, row: &Row, needed: usize) -> Next {
    let (line, width, named) = (row.line, row.cells.len(), header.names.len());
    if let Some(extra) = (named..width).find(|&column| !row.cell(column).is_empty()) {
        Next::Bad(format!(
            "line {line}, column {}: the row has {width} cells, but line {} has {named}; a number \
             or a text that holds the separator needs quotes, with no space before them",
            extra + 1,
            header.line
        ))
    } else if width < needed && row.is_unfinished {
        Next::LeftOut(CUT_SHORT)
    } else if width < needed && !row.is_summary() {
        let (last, missing) = (quoted(row.cell(width - 1)), header.label(needed - 1));
        Next::Bad(format!("line {line}: after {last}, the row ends before {missing}"))
    } else {
        Next::Row
    }
}
