//! Which offsets of a partition have finished, and how a commit records that.
//!
//! A commit's offset says only that all before it have finished. So its metadata lists what has
//! finished beyond, as `pushpace/1 OFFSET RUNS`. The runs are the lengths of the stretches that
//! follow the offset, unfinished and finished in turn. Each is in Elias's gamma code (as many zeros
//! as the number has binary digits after the first, then its digits), which takes at most a bit and
//! a half for each message. The bits go six to a character, counted from `0`.

use std::collections::BTreeMap;
use std::iter::repeat_n;
use std::ops::Range;

const FORMAT: &str = "pushpace/1";
const BITS: usize = 6;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Progress {
    /// The first offset that has not finished.
    position: i64,
    /// The end of each finished stretch beyond it, by its start. No two touch.
    finished: BTreeMap<i64, i64>,
}

impl Progress {
    pub(super) fn at(position: i64) -> Self {
        Self { position, finished: BTreeMap::new() }
    }

    /// Metadata is ignored if another program wrote it, or a tool has moved the offset since.
    pub(super) fn of_commit(offset: i64, metadata: &str) -> Self {
        let runs = metadata.strip_prefix(&heading(offset));
        runs.and_then(|runs| Self::at(offset).with_runs(runs)).unwrap_or(Self::at(offset))
    }

    pub(super) fn position(&self) -> i64 {
        self.position
    }

    pub(super) fn has_finished(&self, offset: i64) -> bool {
        let before = self.finished.range(..=offset).next_back();
        offset < self.position || before.is_some_and(|(_, &end)| offset < end)
    }

    pub(super) fn finish(&mut self, Range { mut start, mut end }: Range<i64>) {
        while let Some((&other_start, &other_end)) = self.finished.range(..=end).next_back()
            && other_end >= start
        {
            self.finished.remove(&other_start);
            (start, end) = (start.min(other_start), end.max(other_end));
        }
        if start <= self.position {
            self.position = self.position.max(end);
        } else if start < end {
            self.finished.insert(start, end);
        }
    }

    pub(super) fn include(&mut self, other: &Self) {
        self.finish(0..other.position);
        other.finished.iter().for_each(|(&start, &end)| self.finish(start..end));
    }

    /// As many of the finished stretches as fit in `limit` bytes.
    pub(super) fn metadata(&self, limit: usize) -> String {
        let mut text = heading(self.position);
        let (room, mut bits) = (limit.saturating_sub(text.len()) * BITS, Vec::new());
        let mut last_end = self.position;
        for (&start, &end) in &self.finished {
            let fitting = bits.len();
            bits.extend(gamma(start - last_end).chain(gamma(end - start)));
            if bits.len() > room {
                bits.truncate(fitting);
                break;
            }
            last_end = end;
        }
        if bits.is_empty() {
            return String::new();
        }
        bits.resize(bits.len().next_multiple_of(BITS), false);
        let value = |bits: &[bool]| bits.iter().fold(0, |value, &bit| value << 1 | u8::from(bit));
        text.extend(bits.chunks(BITS).map(|bits| char::from(b'0' + value(bits))));
        text
    }

    fn with_runs(mut self, runs: &str) -> Option<Self> {
        let value = |byte: u8| byte.checked_sub(b'0').filter(|value| value >> BITS == 0);
        let values: Vec<u8> = runs.bytes().map(value).collect::<Option<_>>()?;
        let bits_of = |value: u8| (0..BITS).rev().map(move |bit| value >> bit & 1 == 1);
        let (mut bits, mut end) = (values.into_iter().flat_map(bits_of), self.position);
        // Only the padding is all zeros.
        while bits.clone().any(|bit| bit) {
            let start = end.checked_add(read_gamma(&mut bits)?)?;
            end = start.checked_add(read_gamma(&mut bits)?)?;
            self.finish(start..end);
        }
        Some(self)
    }
}

fn heading(offset: i64) -> String {
    format!("{FORMAT} {offset} ")
}

fn gamma(number: i64) -> impl Iterator<Item = bool> {
    let highest = number.ilog2();
    let digits = (0..=highest).rev().map(move |bit| number >> bit & 1 == 1);
    repeat_n(false, highest as usize).chain(digits)
}

fn read_gamma(bits: &mut impl Iterator<Item = bool>) -> Option<i64> {
    let zeros = bits.position(|bit| bit)?;
    (0..zeros).try_fold(1, |number: i64, _| Some(number.checked_mul(2)? | i64::from(bits.next()?)))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng};
    use rand_pcg::Pcg64;

    use super::*;

    #[test]
    fn it_agrees_with_a_set_of_offsets_and_a_short_commit_only_forgets() {
        for seed in 0..300 {
            let mut random = Pcg64::seed_from_u64(seed);
            let (mut progress, mut set) = (Progress::at(5), BTreeSet::from_iter(0..5));
            for _ in 0..random.random_range(0..80) {
                let start = random.random_range(0..200);
                let stretch = start..start + random.random_range(0..6);
                set.extend(stretch.clone());
                progress.finish(stretch);
            }
            assert_eq!(Some(progress.position()), (0..).find(|offset| !set.contains(offset)));
            let committed = |limit| {
                let metadata = progress.metadata(limit);
                assert!(metadata.len() <= limit, "{metadata}");
                Progress::of_commit(progress.position(), &metadata)
            };
            assert_eq!(committed(4096), progress);
            let mut short = committed(random.random_range(0..40));
            for offset in 0..220 {
                assert_eq!(progress.has_finished(offset), set.contains(&offset));
                assert!(!short.has_finished(offset) || set.contains(&offset));
            }
            short.include(&progress);
            assert_eq!(short, progress);
        }
    }

    #[test]
    fn the_worst_pattern_of_the_default_span_fits_the_brokers_default_limit() {
        let first = i64::MAX / 2;
        let mut progress = Progress::at(first);
        (first + 2..first + 10_000).step_by(4).for_each(|start| progress.finish(start..start + 2));
        assert_eq!(Progress::of_commit(first, &progress.metadata(4096)), progress);
    }

    #[test]
    fn the_format_stays_and_other_metadata_is_ignored() {
        let mut progress = Progress::at(7);
        progress.finish(8..13);
        // One unfinished and five finished are 1 and 00101.
        assert_eq!(progress.metadata(4096), "pushpace/1 7 U");
        let overflowing = format!("pushpace/1 7 U{}{}", "0".repeat(20), "o".repeat(30));
        for other in ["", "host-3", "pushpace/1 6 U", "pushpace/1 7 U~", "pushpace/1 7 UP"] {
            assert_eq!(Progress::of_commit(7, other), Progress::at(7), "{other}");
        }
        assert_eq!(Progress::of_commit(7, &overflowing), Progress::at(7));
    }
}
