//! The plan as Rust to paste.

use std::time::Duration;

use pushpace::Target;

use super::trial::Policy;

pub fn builder(workers: usize, capacity: usize, policy: Policy, target: Target) -> String {
    let latency = duration(target.latency());
    let (import, target) = if target == Target::new(target.latency()) {
        ("", latency)
    } else {
        ("Target, ", format!("Target::new({latency}).at_quantile({:?})", target.quantile()))
    };
    let (name, calls) = match policy {
        Policy::Pace => ("Pace", format!(".policy(Pace::new().target({target}))")),
        Policy::Shed => ("Shed", format!(".policy(Shed::new({target}))")),
        Policy::Block => ("Block", format!(".policy(Block::new())\n    .target({target})")),
        Policy::Reject => ("Reject", format!(".policy(Reject::new())\n    .target({target})")),
    };
    format!(
        "\
use std::time::Duration;
use pushpace::{{Buffer, {import}policy::{name}}};

let (tx, rx) = Buffer::builder(\"work\")
    .workers({workers})
    .capacity({capacity})
    {calls}
    .build()?;
"
    )
}

/// In the largest unit that loses nothing.
fn duration(duration: Duration) -> String {
    let nanos = duration.as_nanos();
    let units = [("secs", 1_000_000_000), ("millis", 1_000_000), ("micros", 1_000)];
    let (unit, size) =
        units.into_iter().find(|it| nanos.is_multiple_of(it.1)).unwrap_or(("nanos", 1));
    format!("Duration::from_{unit}({})", nanos / size)
}
