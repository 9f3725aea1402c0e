//! Conservation, the bound and liveness, under every policy and discipline.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::operations;
use crate::support::paused;

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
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
