#!/bin/bash
# Runs the crash simulator for longer than the tests do, then the threaded stress.
#
#   scripts/soak.sh [SEEDS [FIRST]]
#
# Each seed is at least 25 crash-and-recover cycles. The default, 4200 seeds from 0, makes over
# 100,000. A failing seed is printed; replay it with: ZIGZAGFS_TRACE=1 scripts/soak.sh 1 SEED
set -euo pipefail
cd "$(dirname "$0")/.."

seeds=${1:-4200}
first=${2:-0}
if [[ ! $seeds =~ ^[1-9][0-9]{0,8}$ || ! $first =~ ^(0|[1-9][0-9]{0,15})$ ]]; then
    echo "usage: scripts/soak.sh [SEEDS [FIRST]]" >&2
    exit 2
fi

cargo test --locked --lib --no-run
jobs=${JOBS:-$(nproc)}
share=$(((seeds + jobs - 1) / jobs))
pids=()
for ((from = first; from < first + seeds; from += share)); do
    end=$((from + share < first + seeds ? from + share : first + seeds))
    ZIGZAGFS_SEEDS=$from..$end cargo test --locked --quiet --lib sim::soak -- --ignored --nocapture &
    pids+=($!)
done
status=0
for pid in "${pids[@]}"; do
    wait "$pid" || status=1
done
if ((seeds > 1)); then
    ZIGZAGFS_ROUNDS=200 cargo test --locked --quiet --lib sim::threads || status=1
fi
exit "$status"
