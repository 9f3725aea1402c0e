#!/usr/bin/env bash
# Scrapes the consumer example with a real Prometheus, on loopback, and runs every query of the
# dashboard and of the alert rules against it. Meanwhile it checks the dashboard against Grafana's
# schema, and tests the code for other exporters.
set -euo pipefail
cd "$(dirname "$0")"

fail() {
    echo "error: $*" >&2
    exit 1
}

for tool in prometheus promtool jq curl npm; do
    command -v "$tool" >/dev/null || fail "$tool is missing. Install it with one of
  sudo apt-get install prometheus jq curl npm
  brew install prometheus jq node"
done

scratch=$(mktemp -d)
started=()
finish() {
    local status=$?
    if ((${#started[@]})); then
        kill "${started[@]}" 2>/dev/null || true
        wait "${started[@]}" 2>/dev/null || true
        ((status == 0)) || tail -n 15 "$scratch"/*.log >&2
    fi
    rm -rf "$scratch"
}
trap finish EXIT
trap 'exit 1' INT TERM

get() { curl --silent --show-error --noproxy '*' --max-time 10 --get "$@"; }

# Runs a command until it succeeds.
await() {
    local what=$1 deadline=$((SECONDS + 40))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || fail "gave up waiting for $what"
        sleep 0.2
    done
}

# The loopback address on the line of a log that has these words.
address_in() { grep -s "$2" "$scratch/$1.log" | grep -Eo -m1 '127\.0\.0\.1:[1-9][0-9]*'; }

# How many numbers, NaN aside, a query has given in the last minute.
numbers() {
    local now
    now=$(date +%s)
    get "http://$prometheus/api/v1/query_range" --data-urlencode "query=$1" \
        --data "start=$((now - 60))&end=$now&step=0.5" |
        jq 'if .status == "success" then [.data.result[].values[] | select(.[1] != "NaN")] | length
            else error(.error) end'
}
has_numbers() {
    local found
    found=$(numbers "$1") || fail "this query is refused: $1"
    ((found > 0))
}

promtool check rules alerts.yml
promtool test rules alerts.test.yml

# One build for all three, so that they share their dependencies.
cargo build --package pushpace-extras --package pushpace-exporters --message-format json-render-diagnostics \
    --example consumer --example opentelemetry --test exporters >"$scratch/built"
built() { jq -r --arg name "$1" 'select(.target.name == $name).executable // empty' "$scratch/built"; }

"$(built consumer)" --metrics-port 0 --rounds 5 >"$scratch/example.log" 2>&1 &
started+=($!)
service=$(await "the example" address_in example "metrics at")

# The example has no broker, rate limit or tenants, so its own series stand in for theirs.
cat >"$scratch/stand-ins.yml" <<YAML
groups:
  - name: stand-ins
    rules:
      - {record: pushpace_source_lag_seconds, expr: pushpace_oldest_wait_seconds}
      - {record: pushpace_source_backlog_items, expr: pushpace_waiting_items}
      - {record: pushpace_predicted_end_to_end_time_seconds, expr: pushpace_observed_end_to_end_time_seconds}
      - {record: pushpace_source_lost_total, expr: pushpace_offered_total, labels: {reason: trimmed}}
      - {record: pushpace_source_errors_total, expr: pushpace_offered_total}
      - {record: pushpace_source_settled_total, expr: pushpace_offered_total, labels: {verdict: error}}
      - {record: pushpace_source_settled_total, expr: pushpace_offered_total, labels: {verdict: dead_lettered}}
      - {record: pushpace_rate_limit_per_second, expr: pushpace_offered_per_second, labels: {stand_in: "yes"}}
      - {record: pushpace_learnt_rate_per_second, expr: pushpace_offered_per_second, labels: {stand_in: "yes"}}
      - {record: pushpace_held_back_tenants, expr: pushpace_workers, labels: {stand_in: "yes"}}
YAML
cat >"$scratch/prometheus.yml" <<YAML
global: {scrape_interval: 500ms, evaluation_interval: 1s}
rule_files: ["$PWD/alerts.yml", "$scratch/stand-ins.yml"]
scrape_configs: [{job_name: example, static_configs: [{targets: ["$service"]}]}]
YAML
prometheus --config.file "$scratch/prometheus.yml" --storage.tsdb.path "$scratch/data" \
    --web.listen-address 127.0.0.1:0 >"$scratch/prometheus.log" 2>&1 &
started+=($!)
prometheus=$(await "Prometheus" address_in prometheus "Listening on")
await "Prometheus to be ready" grep -q "Server is ready" "$scratch/prometheus.log"

# These run while Prometheus gathers its samples.
schema/check.sh
"$(built exporters)" --quiet
"$(built opentelemetry)" >"$scratch/histograms"
(($(grep -Ec '^\s*Count\s*: 200$' "$scratch/histograms") == 5)) ||
    fail "the OpenTelemetry example did not print five histograms of 200 items: $(cat "$scratch/histograms")"

# Some series are known only once the handler has slowed down and the buffer has filled.
await "a full buffer" has_numbers 'pushpace_time_until_full_seconds == 0'
await "ten scrapes" has_numbers 'count_over_time(pushpace_offered_total[1m]) >= 10'

# The `metrics` facade cannot pass on a finished histogram, so its series are typed as counters
# and a gauge. The linter objects to that, and must object to nothing else.
get --fail "http://$service/metrics" >"$scratch/metrics"
promtool check metrics <"$scratch/metrics" >"$scratch/lint" 2>&1 || (($? == 3)) ||
    fail "the metrics do not parse: $(cat "$scratch/lint")"
if grep -E ' [+-]?(NaN|Inf)$' "$scratch/metrics"; then
    fail "not every recorder can take the values above"
fi
if grep -Ev '^pushpace_[a-z_]+_seconds_(bucket|count|sum) (non-histogram|counter metrics)' "$scratch/lint"; then
    fail "promtool objects to the metrics above"
fi

# A misspelt name could hide in one arm of an `or`.
for name in $(grep -Eoh 'pushpace_[a-z_]+' dashboard.json alerts.yml | sort -u); do
    grep -q "\`${name%_bucket}[\`{]" ../docs/monitoring.md || fail "$name is not in docs/monitoring.md"
done

jq -r '.. | .expr? // empty | gsub("\\$(job|instance|buffer)"; ".*") | gsub("\\$percentile"; "99")
    | gsub("\\$__rate_interval"; "5s")' dashboard.json >"$scratch/dashboard"
jq -r '.templating.list[] | select(.type == "query") | .query | gsub("\\$job"; ".*")
    | sub("^label_values\\((?<series>.*), \\w+\\)$"; .series)' dashboard.json >>"$scratch/dashboard"
# An alert that is not firing gives nothing, so `bool` makes its last comparison give 0 or 1.
get "http://$prometheus/api/v1/rules" | jq -r '.data.groups[].rules[] | select(.type == "alerting").query
    | sub(" (?<test>[<>]) (?<limit>[0-9.]+)$"; " \(.test) bool \(.limit)")' >"$scratch/alerts"

for queries in dashboard alerts; do
    [[ -s $scratch/$queries ]] || fail "found no queries in the $queries"
    while IFS= read -r query; do
        has_numbers "$query" || fail "this query gives nothing: $query"
    done <"$scratch/$queries"
    echo "$queries: all $(grep -c '' "$scratch/$queries") queries give results"
done
