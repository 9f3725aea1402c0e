//! The prediction turned round: how long a queue a time allows.

use statrs::function::erf::erfc_inv;

use super::Servers;
use super::prediction::Wait;
use crate::measure::Load;

/// How many items can wait if the last of them is to start after `wait` nanoseconds on average.
pub(crate) fn deepest_within(load: &Load, servers: Servers, wait: f64) -> usize {
    load.service_nanos().map_or(0, |service| (wait / servers.gap(service)) as usize)
}

/// How many items can wait if the last of them is to finish within `latency` nanoseconds, but for
/// a chance of `risk`. Items that service alone makes late are left out of that chance.
pub(crate) fn deepest_on_time(load: &Load, servers: Servers, latency: f64, risk: f64) -> usize {
    let Some((service, slow_service)) =
        load.service_nanos().zip(load.savable_service(latency, 1.0 - risk))
    else {
        return 0;
    };
    let score = std::f64::consts::SQRT_2 * erfc_inv(2.0 * risk.clamp(1e-9, 0.5));
    let (mut low, mut high) = (0, deepest_within(load, servers, latency - service));
    // To 3%, which is finer than the estimates are.
    while high - low > low / 32 {
        let middle = high - (high - low) / 2;
        let wait = Wait::after(middle, servers, service, load);
        if wait.system_time(score, service, slow_service) <= latency {
            low = middle;
        } else {
            high = middle - 1;
        }
    }
    low
}
