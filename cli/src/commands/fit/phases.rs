//! Splits a trace into stretches of steady arrival rate and service time.
//!
//! It starts from short blocks, and joins the two neighbours that are most alike until all that
//! are left differ by more than chance.

use std::ops::Range;

use crate::item::Item;

const SMALLEST_BLOCK: usize = 20;
const MOST_BLOCKS: usize = 4_000;
const MOST_PHASES: usize = 200;
/// Keeps tiny differences in nearly constant times from counting as changes.
const LEAST_SCV: f64 = 0.01;

#[derive(Clone)]
struct Stretch {
    items: Range<usize>,
    /// Of the gaps and of the service times.
    sums: [f64; 2],
}

impl Stretch {
    fn joined(&self, next: &Self) -> Self {
        let sums = [0, 1].map(|kind| self.sums[kind] + next.sums[kind]);
        Self { items: self.items.start..next.items.end, sums }
    }

    /// The negative log-likelihood under gamma laws with these scvs, but for a constant.
    fn cost(&self, scvs: [f64; 2]) -> f64 {
        let count = self.items.len() as f64;
        (0..2).map(|kind| count * (self.sums[kind] / count + 1.0).ln() / scvs[kind]).sum()
    }
}

/// The gap before an item, and its service time.
fn times(items: &[Item], index: usize) -> [f64; 2] {
    let gap = items[index].arrival - items[index.saturating_sub(1)].arrival;
    [gap as f64, items[index].service as f64]
}

/// What a phase must keep steady.
#[derive(Clone, Copy, PartialEq)]
pub enum Steady {
    Both,
    Service,
}

/// The positions of each phase's items.
pub fn split(items: &[Item], steady: Steady) -> Vec<Range<usize>> {
    let count = (items.len() / SMALLEST_BLOCK).clamp(1, MOST_BLOCKS);
    let edge = |block: usize| (block as u64 * items.len() as u64 / count as u64) as usize;
    let (mut stretches, mut scvs) = (Vec::new(), [0.0; 2]);
    for block in (0..count).map(|block| edge(block)..edge(block + 1)) {
        let sum =
            |kind: usize, power| block.clone().map(|at| times(items, at)[kind].powi(power)).sum();
        let (sums, size): ([f64; 2], _) = ([sum(0, 1), sum(1, 1)], block.len() as f64);
        for kind in (0..2).filter(|&kind| sums[kind] > 0.0) {
            scvs[kind] += (size * sum(kind, 2) / sums[kind].powi(2) - 1.0) / count as f64;
        }
        stretches.push(Stretch { items: block, sums });
    }
    let mut scvs = scvs.map(|scv: f64| scv.max(LEAST_SCV));
    if steady == Steady::Service {
        scvs[0] = f64::INFINITY;
    }
    let loss = |pair: &[Stretch]| {
        pair[0].joined(&pair[1]).cost(scvs) - pair[0].cost(scvs) - pair[1].cost(scvs)
    };
    // The more places a change is looked for, the larger the chance differences.
    let chance = 2.0 * (count as f64).ln() + 5.0;
    let mut losses: Vec<_> = stretches.windows(2).map(loss).collect();
    while let Some((at, &least)) = losses.iter().enumerate().min_by(|a, b| a.1.total_cmp(b.1))
        && (least < chance || stretches.len() > MOST_PHASES)
    {
        let next = stretches.remove(at + 1);
        stretches[at] = stretches[at].joined(&next);
        losses.remove(at);
        for pair in at.saturating_sub(1)..losses.len().min(at + 1) {
            losses[pair] = loss(&stretches[pair..pair + 2]);
        }
    }
    stretches.into_iter().map(|stretch| stretch.items).collect()
}
