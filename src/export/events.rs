//! Changes of health as `tracing` events.

use crate::Snapshot;
use crate::forecast::Health;

pub(super) fn announce(before: Health, snapshot: &Snapshot) {
    let health = snapshot.health();
    if health == before {
        return;
    }
    let forecast = snapshot.forecast();
    macro_rules! event {
        ($level:ident) => {
            tracing::$level!(
                target: "pushpace",
                buffer = snapshot.name(),
                from = before.as_str(),
                to = health.as_str(),
                reason = snapshot.diagnosis().reason(),
                waiting = snapshot.counts().waiting(),
                headroom = forecast.headroom(),
                workers_needed = forecast.workers_needed(),
                demand_censored = forecast.is_demand_censored(),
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
