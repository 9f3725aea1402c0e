//! Conservation, the bound and liveness, under every policy and discipline.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::operations;
use crate::support::paused;

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}

#[test]
fn a_slow_tenant_waits_beside_the_worker_that_is_kept_for_others() {
    let steps = [167, 122, 3, 38, 0, 50, 67, 162, 167, 58, 154, 162, 167, 65, 58, 154];
    let steps = [&steps[..], &[234, 234, 234, 234, 0, 234, 0, 0]].concat();
    paused(operations::check([82, 71, 67, 162], &steps));
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn every_item_has_one_fate_and_the_bound_holds(settings: [u8; 4], steps in prop::collection::vec(any::<u8>(), 0..300)) {
        paused(operations::check(settings, &steps));
    }

    #[test]
    fn keys_and_weights_together_keep_the_bound_under_eviction(
        (policy, workers, capacity, options) in (1..4u8, 1..4u8, 0..4u8, any::<u8>()),
        steps in prop::collection::vec(any::<u8>(), 0..300),
    ) {
        paused(operations::check([policy, workers, capacity, options | 0b1100], &steps));
    }
}
