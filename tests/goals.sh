#!/usr/bin/env bash
# Judges the figures by their rate of misses over many seeds, which only a release build has time for.
#
#     goals.sh [FIRST-SEED]
set -euo pipefail
cd "$(dirname "$0")"
first=${1:-1000}

judge() {
    local seeds=$first..$((first + $1))
    PUSHPACE_SEEDS=$seeds PUSHPACE_FAULT_SEEDS=$seeds cargo test --release --test "$2" -- "${@:3}"
}

cargo test --release --no-run --test failures --test dependencies --test days --test pull
judge 100 failures days:: outages::
judge 20 dependencies goals::
judge 200 days goals::simulated
judge 200 pull simulation::
