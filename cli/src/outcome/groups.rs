//! The fate of a set of items: all of them, a class or a tenant's.

use std::collections::BTreeMap;
use std::time::Duration;

use pushpace::sim::{Job, Times};
use serde::Serialize;

use super::Spread;
use crate::scenario::Scenario;

#[derive(Clone, Debug, Serialize)]
pub struct Group {
    pub offered: u64,
    pub completed: u64,
    pub discarded: u64,
    /// `None` without a target.
    pub on_time: Option<u64>,
    pub system_s: Spread,
    pub end_to_end_s: Spread,
}

impl Group {
    pub fn new(offered: u64, system: &Times, end_to_end: &Times, target: Option<Duration>) -> Self {
        let completed = system.count_at_most(Duration::MAX);
        Self {
            offered,
            completed,
            discarded: offered - completed,
            on_time: target.map(|target| system.count_at_most(target)),
            system_s: system.into(),
            end_to_end_s: end_to_end.into(),
        }
    }

    /// Of the items offered.
    pub fn lost_share(&self) -> Option<f64> {
        share(self.discarded, self.offered)
    }

    /// Of the items offered.
    pub fn on_time_share(&self) -> Option<f64> {
        share(self.on_time?, self.offered)
    }

    /// Of the items completed.
    pub fn late_share(&self) -> Option<f64> {
        share(self.completed - self.on_time?, self.completed)
    }
}

fn share(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// Collects the items of each class and tenant, where a scenario has any.
#[derive(Debug, Default)]
pub struct Groups {
    classes: BTreeMap<u32, Members>,
    tenants: BTreeMap<u32, Members>,
}

#[derive(Debug, Default)]
struct Members {
    offered: u64,
    times: Vec<(Duration, Duration)>,
}

impl Groups {
    pub fn offered_in(scenario: &Scenario, seed: u64) -> Self {
        let count = |has_any: bool, label: fn(&Job) -> u32| {
            let mut groups = BTreeMap::<_, Members>::new();
            if has_any {
                scenario
                    .jobs(seed)
                    .for_each(|it| groups.entry(label(&it)).or_default().offered += 1);
            }
            groups
        };
        Self {
            classes: count(scenario.has_classes(), |job| job.priority().into()),
            tenants: count(scenario.has_tenants(), Job::tenant),
        }
    }

    pub fn add(&mut self, job: &Job, system: Duration, end_to_end: Duration) {
        let class = self.classes.get_mut(&job.priority().into());
        for members in class.into_iter().chain(self.tenants.get_mut(&job.tenant())) {
            members.times.push((system, end_to_end));
        }
    }

    /// The classes and the tenants.
    pub fn finish(self, target: Option<Duration>) -> (BTreeMap<u32, Group>, BTreeMap<u32, Group>) {
        let group = |(label, members): (u32, Members)| {
            let system = members.times.iter().map(|times| times.0).collect();
            let end_to_end = members.times.iter().map(|times| times.1).collect();
            (label, Group::new(members.offered, &system, &end_to_end, target))
        };
        let classes = self.classes.into_iter().map(group).collect();
        (classes, self.tenants.into_iter().map(group).collect())
    }
}
