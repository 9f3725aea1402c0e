//! Finds the header and the delimiter, below whatever titles stand above them.

use anyhow::{Result, bail};

use super::delimited::{Split, is_remark, split};
use super::{Header, Row, quoted, trim};
use crate::trace::cell::number;

/// A comma comes last, as it may be a decimal mark.
const DELIMITERS: &[u8] = b"\t;|,";
/// Tried only when nothing else works, as it splits titles and names too.
const BLANKS: &[u8] = b" ";
/// A name with line breaks in it makes a header of several lines.
const MOST_HEADER_LINES: usize = 8;

pub struct Found {
    pub header: Header,
    pub delimiter: u8,
    pub lines_before_data: usize,
}

pub fn find(lines: &[String], is_known: &dyn Fn(&str) -> bool) -> Result<Found> {
    let Some(first) = lines.iter().position(|line| !trim(line).is_empty()) else {
        bail!("the file is empty");
    };
    let found = by_names(lines, DELIMITERS, is_known)
        .or_else(|| by_shape(lines, DELIMITERS))
        .or_else(|| by_names(lines, BLANKS, is_known))
        .or_else(|| by_shape(lines, BLANKS));
    match found {
        Some(found) => Ok(found),
        None => bail!(
            "found no table: expected a header such as arrival_s,service_s, but line {} is {}. For lines of \
             another shape, give --pattern",
            first + 1,
            quoted(&lines[first])
        ),
    }
}

/// The record that starts at line `index`, as a header.
fn candidate(lines: &[String], index: usize, delimiter: u8) -> Option<Found> {
    let mut row = Row::default();
    for end in (index + 1..=lines.len()).take(MOST_HEADER_LINES) {
        let record = lines[index..end].join(" ");
        // NumPy writes its header as a comment.
        match split(record.strip_prefix("# ").unwrap_or(&record), delimiter, &mut row) {
            Split::OpenQuote => {}
            Split::StrayQuote => return None,
            Split::Whole => {
                let names = row.cells().map(str::to_owned).collect();
                let header = Header { line: index as u64 + 1, names };
                return Some(Found { header, delimiter, lines_before_data: end });
            }
        }
    }
    None
}

fn has_figures(found: &Found) -> bool {
    let is_figure = |cell: &String| {
        cell.starts_with(|c: char| c.is_ascii_digit())
            && cell.ends_with(|c: char| c.is_ascii_digit())
            // This is a run of other cells, cut at a mark inside a quoted text.
            && !cell.contains(" \"")
            || number::parse(cell).is_some()
    };
    found.header.names.iter().any(is_figure)
}

/// The line above the data with the most known names. Of equals the lowest wins, as titles stand
/// above headers.
fn by_names(lines: &[String], delimiters: &[u8], is_known: &dyn Fn(&str) -> bool) -> Option<Found> {
    let mut best: Option<((usize, bool), Found)> = None;
    for index in 0..lines.len() {
        if let Some(((known, _), header)) = &best
            && !is_remark(&lines[index])
            && let Some(row) = candidate(lines, index, header.delimiter)
            && has_figures(&row)
            && (*known > 1 || row.header.names.len() == header.header.names.len())
        {
            break;
        }
        for found in delimiters.iter().filter_map(|&mark| candidate(lines, index, mark)) {
            let names = &found.header.names;
            let rank = (names.iter().filter(|name| is_known(name)).count(), names.len() > 1);
            let could_be_data = rank.0 < 2 && has_figures(&found);
            if rank.0 > 0 && !could_be_data && best.as_ref().is_none_or(|best| rank >= best.0) {
                best = Some((rank, found));
            }
        }
    }
    best.map(|(_, found)| found)
}

/// The line above the first row of figures, or no header if that line has another width.
fn by_shape(lines: &[String], delimiters: &[u8]) -> Option<Found> {
    let is_content = |index: &usize| !trim(&lines[*index]).is_empty() && !is_remark(&lines[*index]);
    let (index, data) = (0..lines.len()).filter(is_content).find_map(|index| {
        let splits = delimiters.iter().filter_map(|&mark| candidate(lines, index, mark));
        let mut rows = splits.filter(|found| found.header.names.len() > 1);
        rows.next().filter(has_figures).map(|data| (index, data))
    })?;
    let width = data.header.names.len();
    let above = (0..index).rfind(is_content).and_then(|at| candidate(lines, at, data.delimiter));
    above.filter(|above| above.header.names.len() == width).or(Some(Found {
        header: Header { line: index as u64 + 1, names: vec![String::new(); width] },
        delimiter: data.delimiter,
        lines_before_data: index,
    }))
}
