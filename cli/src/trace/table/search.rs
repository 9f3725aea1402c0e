//! Finds the header and the delimiter, below whatever titles stand above them.

use anyhow::{Context, Result};

use super::delimited::Delimited;
use super::text::{Text, is_remark};
use super::{Next, SEARCHED};
use crate::trace::cell::{number, quoted, trim};
use crate::trace::header::{Header, Row};

/// A comma comes last, as it may be a decimal mark.
const DELIMITERS: &[u8] = b"\t;|,";
/// Tried only when nothing else works, as it splits titles and names too.
const BLANKS: &[u8] = b" ";
const W3C_HEADER: &str = "#Fields:";

/// A record near the start of the file, as a header.
#[derive(Clone)]
pub struct Found {
    pub header: Header,
    pub delimiter: u8,
    /// The line on which the rows start.
    pub next_line: u32,
    has_figures: bool,
    is_remark: bool,
}

/// `is_mixed` allows for rows of several kinds and widths, among which a filter chooses.
pub fn find(head: &str, is_known: &dyn Fn(&str) -> bool, is_mixed: bool) -> Result<Found> {
    let lines: Vec<_> = head.lines().take(SEARCHED).collect();
    let first = lines.iter().position(|it| !trim(it).is_empty()).context("the file is empty")?;
    let with = |delimiters: &[u8]| {
        let used = delimiters.iter().filter(|&&it| it == b',' || head.as_bytes().contains(&it));
        let splits: Vec<_> = used.map(|&delimiter| records(&lines, delimiter)).collect();
        let named = splits.iter().filter_map(|records| by_names(records, is_known));
        let shaped = || splits.iter().filter_map(|it| by_shape(it, is_mixed)).min_by_key(|it| it.0);
        named.max_by_key(|it| it.0).map(|it| it.1.clone()).or_else(|| Some(shaped()?.1))
    };
    let is_w3c = lines.iter().any(|line| line.starts_with(W3C_HEADER));
    with(if is_w3c { BLANKS } else { DELIMITERS }).or_else(|| with(BLANKS)).with_context(|| {
        format!(
            "found no table: expected a header such as arrival_s,service_s, but line {} is {}. For \
             lines of another shape, give --pattern",
            first + 1,
            quoted(lines[first])
        )
    })
}

fn records(lines: &[&str], delimiter: u8) -> Vec<Found> {
    // NumPy and W3C logs write their header as a comment.
    let uncommented = lines.iter().map(|line| {
        let names = line.strip_prefix("# ").or(line.strip_prefix(W3C_HEADER));
        names.filter(|it| it.matches('"').count() % 2 == 0).unwrap_or(line).to_owned() + "\n"
    });
    let (text, mut records, mut row) = (uncommented.collect::<String>(), vec![], Row::default());
    let Ok(text) = Text::open(text.as_bytes()) else { return records };
    let mut rows = Delimited::new(text, delimiter);
    while let Ok(Next::Row) = rows.read(&mut row) {
        let names = row.texts().map(|name| name.replace('\n', " ")).collect();
        records.push(Found {
            header: Header { line: row.line, names },
            delimiter,
            next_line: rows.next_line(),
            has_figures: row.texts().any(is_figure),
            is_remark: is_remark(lines[row.line as usize - 1]),
        });
    }
    records
}

fn is_figure(cell: &str) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    // One with a quote is a run of other cells, cut at a mark inside a quoted text.
    cell.starts_with(is_digit) && cell.ends_with(is_digit) && !cell.contains(" \"")
        || number::parse(cell).is_some()
}

/// The record above the data with the most known names, and its rank. Of equals the lowest wins, as
/// titles stand above headers.
fn by_names<'a>(
    records: &'a [Found],
    is_known: &dyn Fn(&str) -> bool,
) -> Option<((usize, bool), &'a Found)> {
    let mut best: Option<((usize, bool), &Found)> = None;
    for record in records {
        let names = &record.header.names;
        if let Some(((known, _), header)) = best
            && record.has_figures
            && !record.is_remark
            && (known > 1 || names.len() == header.header.names.len())
        {
            break;
        }
        let rank = (names.iter().filter(|name| is_known(name)).count(), names.len() > 1);
        if rank.0 > usize::from(record.has_figures) && best.is_none_or(|best| rank >= best.0) {
            best = Some((rank, record));
        }
    }
    best
}

/// The line of the first row of figures, and the record above it, or else a header with no names.
fn by_shape(records: &[Found], is_mixed: bool) -> Option<(u32, Found)> {
    let width = |record: &Found| record.header.names.len();
    let records: Vec<_> = records.iter().filter(|record| !record.is_remark).collect();
    let at = records.iter().position(|record| width(record) > 1 && record.has_figures)?;
    let (data, line) = (records[at], records[at].header.line);
    if let Some(&above) = records[..at].last().filter(|above| width(above) == width(data)) {
        return Some((line, above.clone()));
    }
    let widest = records.iter().filter(|_| is_mixed).map(|record| width(record)).max();
    let names = vec![String::new(); widest.unwrap_or(width(data))];
    Some((line, Found { header: Header { line, names }, next_line: line, ..*data }))
}
