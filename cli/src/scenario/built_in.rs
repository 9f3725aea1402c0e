//! The scenarios that are compiled in.

use super::Scenario;

macro_rules! scenarios {
    ($($name:literal,)*) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),*]
    };
}

pub const FILES: &[(&str, &str)] = scenarios![
    "study/case-1",
    "study/case-2",
    "study/case-3",
    "study/case-4",
    "study/case-5",
    "study/case-6",
    "study/case-7",
    "arena/bursts",
    "arena/heavy-tail",
    "arena/one-worker",
    "arena/overload",
    "arena/slowdown",
    "arena/steady",
    "arena/swing",
    "arena/wide",
    "contention/no-contention",
    "contention/shrinking-database",
    "field/brownout",
    "field/clockwork",
    "field/creep",
    "field/ramp",
    "field/short-run",
    "field/spikes",
    "field/tight",
    "field/two-speeds",
    "classes/priority",
    "classes/fair-tenants",
    "classes/noisy-tenant",
    "batches/backlog",
    "batches/crowded",
    "batches/tenfold",
    "batches/trickle",
    "dependency/outage",
    "dependency/hang",
    "dependency/flapping",
    "dependency/quota",
    "days/calm",
    "days/burst",
    "days/slowdown",
    "days/outage",
    "days/bad-rows",
    "days/hot-key",
    "days/far-broker",
];

impl Scenario {
    /// The built-in scenario of this name, or all those of the suite.
    pub fn built_in(name: &str) -> Option<Vec<Self>> {
        let name = name.trim_end_matches('/');
        let wanted = |file: &str| file == name || suite_of(file) == name;
        let files = FILES.iter().filter(|(file, _)| wanted(file));
        let parse = |(name, text): &(&str, &str)| {
            super::parse(name, text).expect("a test parses every built-in scenario")
        };
        Some(files.map(parse).collect::<Vec<_>>()).filter(|found| !found.is_empty())
    }
}

fn suite_of(name: &str) -> &str {
    name.split_once('/').map_or(name, |(suite, _)| suite)
}

/// A line for each suite, with its scenarios.
pub fn catalogue() -> String {
    let suites = FILES.chunk_by(|a, b| suite_of(a.0) == suite_of(b.0));
    let line = |files: &[(&'static str, &str)]| {
        let suite = suite_of(files[0].0);
        let names: Vec<_> = files.iter().map(|file| &file.0[suite.len() + 1..]).collect();
        format!("  {suite}/{{{}}}", names.join(","))
    };
    suites.map(line).collect::<Vec<_>>().join("\n")
}
