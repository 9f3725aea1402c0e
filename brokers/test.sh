#!/usr/bin/env bash
# Tests the adapters: against real servers that it starts and stops, and Kafka's against
# librdkafka's mock cluster.
#
#     test.sh [nats] [amqp] [redis] [kafka] [-- TEST-FILTER...]     all four unless some are named
set -euo pipefail
cd "$(dirname "$0")"

brokers=()
while (($#)); do
    case $1 in
    nats | amqp | redis | kafka) brokers+=("$1") && shift ;;
    --) shift && break ;;
    *) echo "usage: $0 [nats] [amqp] [redis] [kafka] [-- TEST-FILTER...]" >&2 && exit 2 ;;
    esac
done
((${#brokers[@]})) || brokers=(nats amqp redis kafka)

servers=()
for broker in "${brokers[@]}"; do
    [[ $broker == kafka ]] || { "$PWD/server.sh" "$broker" && servers+=("$broker"); } || exit 1
done

# With no target named, cargo also builds the examples, which some tests run.
cargo_test=(cargo test -p pushpace-brokers --features "${brokers[*]}")
"${cargo_test[@]}" --no-run

scratch=$(mktemp -d)
started=()
stop() {
    for pid in "${started[@]}"; do
        kill "$pid" 2>/dev/null || true
        wait "$pid" || true
    done
    rm -rf "$scratch"
}
trap stop EXIT

# A server lives until its input ends. This pipe ends with this script, however that comes about.
mkfifo "$scratch/lifeline"
exec 3<>"$scratch/lifeline"
for broker in "${servers[@]}"; do
    mkfifo "$scratch/$broker.url"
    ./server.sh "$broker" "$scratch/$broker" <"$scratch/lifeline" >"$scratch/$broker.url" 3>&- &
    started+=($!)
    read -r url <"$scratch/$broker.url"
    export "PUSHPACE_TEST_$(tr '[:lower:]' '[:upper:]' <<<"$broker")=$url"
done

# The tests mostly wait, so more of them run at once than there are cores.
"${cargo_test[@]}" --no-fail-fast -- --include-ignored --test-threads 8 "$@" 3>&-
