#!/usr/bin/env bash
# Judges the figures by their rate of misses over many seeds, which only a release build has time for.
#
#     goals.sh [FIRST-SEED]
set -euo pipefail
cd "$(dirname "$0")/.."
first=${1:-1000}

# judge SEEDS TEST [FILTER...]
judge() {
    local seeds=$first..$((first + $1))
    PUSHPACE_SEEDS=$seeds PUSHPACE_FAULT_SEEDS=$seeds \
        cargo test --release --test "$2" -- --include-ignored "${@:3}"
}

cargo test --release --no-run --test failures --test dependencies --test days --test batches --test pull
judge 200 failures days:: outages::
judge 40 dependencies goals:: --skip automatic_workers --skip a_few_calls
judge 500 dependencies automatic_workers a_few_calls
judge 500 days goals::simulated forecasts::simulated
judge 100 days goals::ordinary goals::wide goals::automatic forecasts::days_on_tokio
judge 10 batches goals:: the_forecast_is_calibrated
judge 200 pull simulation::

# Each of these draws dozens of loads or runs by itself, and is quick enough unoptimised.
cargo test --test command --test model -- --ignored goals:: accuracy:: --skip real_traces
