//! Changes of health as `tracing` events.

use std::ops::Deref;

use crate::Snapshot;
use crate::forecast::Health;

/// The snapshot is looked at only if a subscriber listens.
pub(super) fn announce(before: Health, health: Health, snapshot: &impl Deref<Target = Snapshot>) {
    macro_rules! event {
        ($level:ident) => {
            tracing::$level!(
                target: "pushpace",
                buffer = snapshot.name(),
                from = before.as_str(),
                to = health.as_str(),
                reason = snapshot.diagnosis().reason(),
                waiting = snapshot.counts().waiting(),
                headroom = snapshot.forecast().headroom(),
                workers_needed = snapshot.forecast().workers_needed(),
                demand_censored = snapshot.forecast().is_demand_censored(),
                "buffer is {health}",
            )
        };
    }
    match health {
        Health::WarmingUp | Health::Healthy | Health::NearSaturation | Health::Paused => {
            event!(info)
        }
        _ => event!(warn),
    }
}
