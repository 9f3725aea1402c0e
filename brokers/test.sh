#!/usr/bin/env bash
# Tests the sources against servers that it starts and stops.
#
#     test.sh [--all] [nats] [amqp] [redis] [kafka] [sqs] [postgres] [-- TEST-ARGUMENT...]
#
# It tests everything unless some are named; "postgres" is the example that writes to that database.
# With --all it goes on to the newer releases of NATS and Redis, to Valkey, and to clusters whose
# nodes it kills, which takes about half an hour.
set -euo pipefail
cd "$(dirname "$0")"

known=(nats amqp redis kafka sqs postgres) brokers=() all=
while (($#)); do
    case $1 in
    nats | amqp | redis | kafka | sqs | postgres) brokers+=("$1") && shift ;;
    --all) all=yes && shift ;;
    --) shift && break ;;
    *) echo "usage: $0 [--all] [nats] [amqp] [redis] [kafka] [sqs] [postgres] [-- TEST-ARGUMENT...]" >&2 && exit 2 ;;
    esac
done
((${#brokers[@]})) || brokers=("${known[@]}")
arguments=("$@")
for broker in "${brokers[@]}"; do ./server.sh "$broker"; done
[[ " ${brokers[*]} " != *" postgres "* ]] || ./server.sh nats
[[ " ${brokers[*]} " != *" kafka "* ]] || ./server.sh postgres

# librdkafka would be optimised even in a debug build, which takes minutes. A change of these flags
# builds all C again, so export the same ones for other cargo commands that share the folder.
export CFLAGS=${CFLAGS--O0 -g0}

# One set of features for every run, since another would build the clients again. With no target
# named, cargo also builds the examples, which some tests run.
cargo_test=(cargo test -p pushpace-brokers --all-features)
"${cargo_test[@]}" --no-run

# Unoptimised, a case that runs one consumer inside another outgrows a test's stack of 2 MB.
export RUST_MIN_STACK=8000000

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Each broker's tests are in a module of its name. This sets `skips` to leave out all but these.
choose() {
    skips=()
    for broker in "${known[@]}"; do
        [[ " $* " == *" $broker "* ]] || skips+=(--skip "$broker::")
    done
}

# Runs the tests of these brokers, on one server of each.
on_single_servers() (
    PUSHPACE_TEST_SERVERS=$(mktemp -d -p "$scratch")
    export PUSHPACE_TEST_SERVERS
    # A server lives until its input ends. This pipe ends with this shell, however that comes about.
    mkfifo "$PUSHPACE_TEST_SERVERS/lifeline"
    exec 3<>"$PUSHPACE_TEST_SERVERS/lifeline"
    trap 'exec 3>&-; wait' EXIT
    for broker in "$@"; do
        [[ $broker != postgres ]] || continue # its test starts servers of its own
        folder=$PUSHPACE_TEST_SERVERS/$broker
        mkfifo "$folder.ready"
        ./server.sh "$broker" "$folder" <"$PUSHPACE_TEST_SERVERS/lifeline" >"$folder.ready" 3>&- &
        read -r url <"$folder.ready"
        echo -n "$url" >"$folder/url"
    done
    choose "$@"
    # The tests mostly wait, so more of them run at once than there are cores.
    "${cargo_test[@]}" --no-fail-fast -- --include-ignored --test-threads 8 \
        --skip clustered:: "${skips[@]}" "${arguments[@]}" 3>&-
)

# Each of these tests starts a cluster of its own, and prints how many messages were repeated.
on_clusters() {
    choose "$@"
    "${cargo_test[@]}" --test suite -- --ignored --test-threads 1 --nocapture \
        clustered:: "${skips[@]}"
}

on_single_servers "${brokers[@]}"
[[ $all ]] || exit 0

on_clusters "${brokers[@]}"
for pair in nats:nats-2.15 redis:redis-8 redis:valkey-9; do
    [[ " ${brokers[*]} " == *" ${pair%:*} "* ]] || continue
    export PUSHPACE_RELEASES=${pair#*:}
    echo "== $PUSHPACE_RELEASES"
    on_single_servers "${pair%:*}"
    on_clusters "${pair%:*}"
done
