//! JMeter gives each redirect and embedded resource a row beside that of the whole sample.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::items::Rows;
use super::read_as::ReadAs;

/// A child's end may pass its parent's by this many nanoseconds, as each has its own clock.
const SLACK: i64 = 5_000_000;
/// The hosts of a distributed test reuse thread names, so a parent need not be the latest sample.
const MOST_HOSTS: usize = 64;

/// What a row's thread and label say of its place among the others.
pub struct Sample {
    thread: u64,
    /// The label without the `-0` and `-0-1` that children add, and how many of those it has.
    family: u64,
    depth: usize,
    /// Before version 5, or with renaming switched off, a child's label is its URL.
    is_url: bool,
}

impl Sample {
    pub fn new(thread: &str, label: &str) -> Self {
        let numbers = label.rsplit('-').take_while(|part| part.parse::<u32>().is_ok());
        let (depth, hasher) = (numbers.count(), BuildHasherDefault::<DefaultHasher>::new());
        let family = hasher.hash_one(label.rsplitn(depth + 1, '-').last());
        Self { thread: hasher.hash_one(thread), family, depth, is_url: label.contains("://") }
    }
}

/// Leaves out each row that lies inside another of the same thread, and is named as its child.
pub fn remove(rows: &mut Rows, samples: &[Sample], read_as: &mut ReadAs) {
    let span = |row: usize| rows.entries[row].span(rows.are_ends);
    let mut order: Vec<_> = (0..samples.len()).collect();
    order
        .sort_by_key(|&it| (samples[it].thread, span(it).0, samples[it].is_url, samples[it].depth));
    let (mut are_children, mut parents) = (vec![false; samples.len()], Vec::<usize>::new());
    for row in order {
        let (child, (start, end)) = (&samples[row], span(row));
        are_children[row] = parents.iter().rev().take(MOST_HOSTS).any(|&other| {
            let (parent, last) = (&samples[other], span(other).1);
            let is_named = if child.family == parent.family {
                child.depth > parent.depth
            } else {
                child.is_url
            };
            let is_inside = end <= last || start < last && end <= last.saturating_add(SLACK);
            child.thread == parent.thread && is_named && is_inside
        });
        parents.extend((!are_children[row]).then_some(row));
    }
    let (count, mut are_children) = ((samples.len() - parents.len()) as u64, are_children.iter());
    rows.entries.retain(|_| are_children.next() != Some(&true));
    (read_as.rows, read_as.filtered_rows) = (read_as.rows - count, read_as.filtered_rows + count);
    read_as.filters.extend((count > 0).then(|| "no parent sample".to_owned()));
}
