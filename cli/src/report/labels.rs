//! Finds a free place for a point's label.

use std::ops::Range;

type Pixel = (i32, i32);

/// How many gaps away from its point a label may go.
const REACH: i32 = 14;
/// In order of preference.
const SIDES: [Pixel; 8] = [(1, 0), (-1, 0), (0, -1), (0, 1), (1, 1), (-1, -1), (1, -1), (-1, 1)];

#[derive(Clone, Debug)]
pub(super) struct Area {
    pub(super) across: Range<i32>,
    pub(super) down: Range<i32>,
}

impl Area {
    pub(super) fn around((x, y): Pixel, radius: i32) -> Self {
        Self { across: x - radius..x + radius, down: y - radius..y + radius }
    }

    pub(super) fn centre(&self) -> Pixel {
        (self.across.start.midpoint(self.across.end), self.down.start.midpoint(self.down.end))
    }

    pub(super) fn nearest_to(&self, (x, y): Pixel) -> Pixel {
        (x.clamp(self.across.start, self.across.end), y.clamp(self.down.start, self.down.end))
    }

    fn meets(&self, other: &Self) -> bool {
        let meet = |a: &Range<i32>, b: &Range<i32>| a.start < b.end && b.start < a.end;
        meet(&self.across, &other.across) && meet(&self.down, &other.down)
    }

    fn contains(&self, other: &Self) -> bool {
        let holds = |a: &Range<i32>, b: &Range<i32>| a.start <= b.start && b.end <= a.end;
        holds(&self.across, &other.across) && holds(&self.down, &other.down)
    }
}

/// The nearest place of this size in the frame that is not taken, or else right beside the point.
pub(super) fn place(point: Pixel, size: Pixel, gap: i32, frame: &Area, taken: &[Area]) -> Area {
    let at = |side: Pixel, distance: i32| {
        let span = |middle: i32, side: i32, length: i32| {
            let start = middle + side * (distance + length / 2) - length / 2;
            start..start + length
        };
        Area { across: span(point.0, side.0, size.0), down: span(point.1, side.1, size.1) }
    };
    (1..=REACH)
        .flat_map(|gaps| SIDES.map(|side| at(side, gaps * gap)))
        .find(|area| frame.contains(area) && !taken.iter().any(|other| other.meets(area)))
        .unwrap_or_else(|| at(SIDES[0], gap))
}
