//! A distribution given by points of its survival function, joined by straight lines.

/// Times never fall, and the shares beyond them fall from 1 to 0.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Table {
    points: Vec<Point>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Point {
    time: f64,
    beyond: f64,
    /// The mean excess over `time`, counting shorter times as zero.
    excess: f64,
}

/// A stretch of time over which a share of the items is spread evenly.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cell {
    pub(super) start: f64,
    pub(super) end: f64,
    pub(super) share: f64,
}

impl Cell {
    pub(super) fn middle(&self) -> f64 {
        self.start.midpoint(self.end)
    }
}

impl Table {
    /// From pairs of a time and the share beyond it, of which there is at least one. What they
    /// leave out falls on the first and the last time.
    pub(super) fn new(pairs: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let mut points: Vec<Point> = Vec::new();
        let point = |time, beyond| Point { time, beyond, excess: 0.0 };
        let mut last = None;
        for (time, beyond) in pairs {
            let before = last.unwrap_or_else(|| point(time, 1.0));
            points.push(before);
            last = Some(point(time.max(before.time), beyond.clamp(0.0, before.beyond)));
        }
        points.extend(last.into_iter().flat_map(|end| [end, point(end.time, 0.0)]));
        for index in (1..points.len()).rev() {
            let (next, this) = (points[index], &mut points[index - 1]);
            this.excess = next.excess + (next.time - this.time) * this.beyond.midpoint(next.beyond);
        }
        Self { points }
    }

    pub(super) fn cells(&self) -> impl Iterator<Item = Cell> + '_ {
        let cell = |pair: &[Point]| Cell {
            start: pair[0].time,
            end: pair[1].time,
            share: pair[0].beyond - pair[1].beyond,
        };
        let cells = self.points.windows(2).map(cell);
        cells.filter(|cell| cell.share > 0.0)
    }

    pub(super) fn mean(&self) -> f64 {
        self.at(0.0).excess
    }

    pub(super) fn survival(&self, time: f64) -> f64 {
        self.at(time).beyond
    }

    /// The mean of the excess over `time`, counting shorter times as zero.
    pub(super) fn excess(&self, time: f64) -> f64 {
        self.at(time).excess
    }

    /// The chance that a time from here and an independent one from `other` add up to more
    /// than `time`.
    pub(super) fn survival_of_sum(&self, other: &Self, time: f64) -> f64 {
        let beyond = |cell: Cell| {
            let width = cell.end - cell.start;
            // The difference of two excesses is all rounding error across a very narrow cell.
            if width <= 1e-7 * time.max(cell.end).max(1.0) {
                return other.survival(time - cell.middle());
            }
            (other.excess(time - cell.end) - other.excess(time - cell.start)) / width
        };
        self.cells().map(|cell| cell.share * beyond(cell)).sum()
    }

    /// The time that this share of items exceed.
    pub(super) fn time_exceeded_by(&self, share: f64) -> f64 {
        let after = self.points.partition_point(|point| point.beyond > share);
        let after = after.clamp(1, self.points.len() - 1);
        let (low, high) = (self.points[after - 1], self.points[after]);
        let way = (low.beyond - share) / (low.beyond - high.beyond).max(f64::MIN_POSITIVE);
        low.time + (high.time - low.time) * way
    }

    fn at(&self, time: f64) -> Point {
        let after = self.points.partition_point(|point| point.time <= time);
        let Some(next) = self.points.get(after) else {
            return self.points[after - 1];
        };
        let beyond = after.checked_sub(1).map_or(1.0, |before| {
            let before = self.points[before];
            let way = (next.time - time) / (next.time - before.time);
            next.beyond + (before.beyond - next.beyond) * way
        });
        Point {
            time,
            beyond,
            excess: next.excess + (next.time - time) * beyond.midpoint(next.beyond),
        }
    }

    /// The distribution of `sorted`, which is not empty, with about `points` points that lie
    /// closer together towards both ends.
    pub(super) fn of_sorted(sorted: &[f64], points: usize) -> Self {
        let count = sorted.len() as f64;
        if sorted.len() <= points / 2 {
            let step = |(rank, &time)| [rank, rank + 1].map(|n| (time, 1.0 - n as f64 / count));
            return Self::new(sorted.iter().enumerate().flat_map(step));
        }
        // Even in the log of the odds, so that each of the largest few values has its own point.
        let reach = (2.0 * count).ln();
        Self::new((0..=points).map(|step| {
            let beyond = 1.0 / (1.0 + (reach * (2.0 * step as f64 / points as f64 - 1.0)).exp());
            let rank = (((1.0 - beyond) * count) as usize).min(sorted.len() - 1);
            (sorted[rank], 1.0 - (rank as f64 + 0.5) / count)
        }))
    }
}
