//! What started lately, in bounded memory.

use std::collections::VecDeque;

use crate::time::Nanos;

/// Starts that came close together.
#[derive(Clone, Copy, Debug)]
pub(super) struct Group {
    pub(super) first: Nanos,
    pub(super) last: Nanos,
    pub(super) cost: f64,
}

#[derive(Debug, Default)]
pub(super) struct History {
    groups: VecDeque<Group>,
    cost: f64,
}

impl History {
    /// Starts within `resolution` of each other are kept as one group.
    pub(super) fn add(&mut self, now: Nanos, cost: f64, resolution: Nanos) {
        self.cost += cost;
        match self.groups.back_mut() {
            Some(group) if now.saturating_sub(group.first) < resolution => {
                group.last = now;
                group.cost += cost;
            }
            _ => self.groups.push_back(Group { first: now, last: now, cost }),
        }
    }

    /// Takes back the cost of a start, if it is still remembered.
    pub(super) fn refund(&mut self, started: Nanos, cost: f64) {
        let later = self.groups.partition_point(|group| group.first <= started);
        if let Some(group) = later.checked_sub(1).map(|index| &mut self.groups[index]) {
            let cost = cost.min(group.cost);
            group.cost -= cost;
            self.cost -= cost;
        }
    }

    /// Forgets what started `age` ago or earlier, but for the latest `keep` groups.
    pub(super) fn forget(&mut self, now: Nanos, age: Nanos, keep: usize) {
        while self.groups.len() > keep && self.groups[0].last.saturating_add(age) <= now {
            self.cost -= self.groups[0].cost;
            self.groups.pop_front();
        }
        if self.groups.is_empty() {
            // Drops the rounding errors.
            self.cost = 0.0;
        }
    }

    pub(super) fn cost(&self) -> f64 {
        self.cost
    }

    /// Oldest first.
    pub(super) fn groups(&self) -> &VecDeque<Group> {
        &self.groups
    }
}
