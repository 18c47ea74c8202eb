#!/usr/bin/env bash
# The long checks of filesystem behaviour: fsx on several seeds, healthy and while disks are deleted
# and rebuilt beneath it, and a build of this project on a mount.
#
#   scripts/conformance.sh [SEEDS [OPERATIONS]]    by default 3 seeds of 100000, in each state
set -euo pipefail
cd "$(dirname "$0")/.."
seeds=${1:-3}
operations=${2:-100000}
# shellcheck source=scripts/scratch-pool.sh
source scripts/scratch-pool.sh
need_tool fsx 0.3.2

# What fsx leaves after a failure is kept.
artifacts=$(target_directory)/fsx
mkdir -p "$artifacts"

# run_fsx FIRST_SEED: runs all seeds at once, each on its own file.
run_fsx() {
    seq "$1" $(($1 + seeds - 1)) |
        xargs -P 0 -I SEED fsx -f tests/data/fsx.toml -N "$operations" -S SEED -P "$artifacts" "$mnt/fsx-SEED"
}

new_pool 'code = "zigzag"'
echo "fsx, healthy"
run_fsx 1

echo "fsx, losing disks"
run_fsx $((seeds + 1)) &
testers=$!
for ((losses = 0; ; losses++)); do
    sleep 2
    kill -0 "$testers" 2>/dev/null || break
    # One disk, then two.
    rm -rf "$scratch/pool/d$((losses % 6))" "$scratch/pool/d$(((losses + losses % 2 * 3) % 6))"
    sleep 1
    "$zigzagfs" rebuild "$mnt" &>"$scratch/rebuild.log" || { cat "$scratch/rebuild.log" && exit 1; }
done
wait "$testers"
echo "$losses rebuilds meanwhile"

echo "cargo build"
mkdir "$mnt/project"
cp -r Cargo.toml Cargo.lock README.md src benches tests config docs "$mnt/project"
build() {
    cargo build --locked --manifest-path "$mnt/project/Cargo.toml" --target-dir "$mnt/project/target" \
        --config 'profile.dev.opt-level = 0' 2>&1
}
build | tail -n 1
remount
if build | grep Compiling; then
    echo "The build was not fresh after a remount." >&2
    exit 1
fi
"$mnt/project/target/debug/zigzagfs" --version
repaired=$("$zigzagfs" scrub "$mnt" --json | json_number repaired_blocks)
if ((repaired != 0)); then
    echo "A scrub had to repair $repaired blocks." >&2
    exit 1
fi
echo "All passed."
