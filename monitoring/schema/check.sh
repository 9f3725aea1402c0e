#!/usr/bin/env bash
# Checks the dashboard against the schema that Grafana publishes as TypeScript types, and then
# checks that the same test refuses faults that are planted in it. It needs npm and jq.
set -euo pipefail
cd "$(dirname "$0")"

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
npm install --prefix "$scratch" --loglevel error --no-audit --no-fund --ignore-scripts \
    @grafana/schema@13.2.3 typescript@5.9.3 >/dev/null
cp dashboard-type.ts "$scratch"

declare -A faults=(
    [unknown-key]='.panels[1].gridPosition = .panels[1].gridPos'
    [missing-key]='del(.schemaVersion)'
    [wrong-type]='.panels[1].gridPos.w = "12"'
    [wrong-enum]='.panels[1].options.legend.placement = "under"'
    [option-of-another-panel]='.panels[1].options.mergeValues = true'
    [unknown-panel]='.panels[1].type = "time-series"'
    [misspelt-query]='.panels[1].targets[0] |= {refId, legendFormat, exp: .expr}'
)

# The compiler refuses unknown keys only in a literal, so the JSON is pasted into a source file.
write() {
    echo 'import type { DashboardJson } from "./dashboard-type";' >"$scratch/$1.ts"
    echo "export const dashboard: DashboardJson = $(jq "$2" ../dashboard.json);" >>"$scratch/$1.ts"
}
write dashboard .
for fault in "${!faults[@]}"; do
    write "fault-$fault" "${faults[$fault]}"
done

cd "$scratch"
node_modules/.bin/tsc --noEmit --strict --skipLibCheck --pretty false --lib es2022 --module preserve ./*.ts >errors || true
# An error starts at the margin with its file's name, and its details are indented.
if awk '/^[^ ]/ { shown = !/^fault-/ } shown' errors | grep .; then
    echo "error: dashboard.json does not fit Grafana's schema" >&2
    exit 1
fi
for fault in "${!faults[@]}"; do
    if ! grep -q "^fault-$fault\.ts" errors; then
        echo "error: the schema check missed a planted fault: $fault" >&2
        exit 1
    fi
done
echo "dashboard: fits Grafana's schema, and all ${#faults[@]} planted faults are refused"
