#!/usr/bin/env bash
# Measures how a 4+2 pool at default settings copes with many files, large directories, a huge sparse
# file, small files, and being filled again and again.
#
#   scripts/scale.sh [ROUNDS]    times are medians of this many rounds, by default 3
set -euo pipefail
cd "$(dirname "$0")/.."
rounds=${1:-3}
# shellcheck source=scripts/scratch-pool.sh
source scripts/scratch-pool.sh
driver=$scratch/scale
rustc --edition 2024 -O -o "$driver" benches/scale.rs
export LC_ALL=C

calculate() {
    awk "BEGIN { printf \"%.2f\\n\", $1 }"
}

seconds() {
    local start=$EPOCHREALTIME
    "$@" >/dev/null
    calculate "$EPOCHREALTIME - $start"
}

median() {
    sort -g "$scratch/$1" | awk '{ value[NR] = $1 } END { print value[int((NR + 1) / 2)] }'
}

daemon() {
    "$zigzagfs" status "$mnt" --json | json_number pid
}

# What the disk directories take on their filesystem.
stored_bytes() {
    du -scB1 "$scratch"/pool/d? | awk 'END { print $1 }'
}

# measure DIRECTORIES FILES_PER_DIRECTORY: each operation starts on a fresh mount, with nothing cached.
measure() {
    local operation pid
    new_pool
    for operation in create lookup random-lookup list; do
        "$driver" "$operation" "$mnt" "$@" >>"$scratch/$operation-$1x$2"
        pid=$(daemon)
        awk '/^VmHWM/ { print int($2 / 1024) }' "/proc/$pid/status" >>"$scratch/memory-$1x$2"
        if [[ $operation == create ]]; then
            kill -KILL "$pid"
            tail --pid="$pid" -s 0.05 -f /dev/null
            seconds mount_pool >>"$scratch/crashed-$1x$2"
        else
            "$zigzagfs" unmount "$mnt" >/dev/null
            seconds mount_pool >>"$scratch/mount-$1x$2"
        fi
    done
}

# compare SMALL LARGE: each is DIRECTORIESxFILES_PER_DIRECTORY.
compare() {
    local round operation small large
    for ((round = 0; round < rounds; round++)); do
        measure "${1%x*}" "${1#*x}"
        measure "${2%x*}" "${2#*x}"
    done
    printf '\n%-16s %10s %10s %6s\n' 'us per file' "$1" "$2" ratio
    for operation in create lookup random-lookup list; do
        small=$(median "$operation-$1")
        large=$(median "$operation-$2")
        printf '%-16s %10s %10s %6s\n' "$operation" "$small" "$large" "$(calculate "$large / $small")"
    done
    echo "At $2 the daemon peaks at $(sort -n "$scratch/memory-$2" | tail -n 1) MiB, and mounts in" \
        "$(median "mount-$2") s, or $(median "crashed-$2") s after kill -9."
}

sparse_file() {
    new_pool
    local before made scrubbed rebuilt
    before=$(stored_bytes)
    made=$(seconds truncate -s 1T "$mnt/sparse")
    "$zigzagfs" sync "$mnt" >/dev/null
    echo
    echo "A 1 TiB sparse file takes $made s and $((($(stored_bytes) - before) / 1024)) KiB to make."
    scrubbed=$("$zigzagfs" scrub "$mnt" --json | json_number checked_bytes)
    rm -rf "$scratch/pool/d0"
    rebuilt=$("$zigzagfs" rebuild "$mnt" --json | json_number read_bytes)
    echo "A scrub of that pool reads $((scrubbed / 1024)) KiB, and a rebuild $((rebuilt / 1024)) KiB."
}

small_files() {
    new_pool
    local bytes=$((10000 * 8192))
    head -c "$bytes" /dev/urandom | split -b 8192 -a 4 -d - "$mnt/small."
    "$zigzagfs" unmount "$mnt" >/dev/null
    echo "10,000 files of 8 KiB take $(calculate "$(stored_bytes) / $bytes") times their size, all included."
}

fill() {
    if split -b 3M -a 4 /dev/zero "$mnt/part." 2>"$scratch/error"; then
        return 1
    fi
    grep -q 'No space left' "$scratch/error"
    "$zigzagfs" sync "$mnt"
}

refills() {
    new_pool 'disk_size = "256M"'
    local round took held
    printf '\n%-6s %10s %10s %22s\n' fill MiB seconds 'KiB stored when empty'
    for ((round = 1; round <= 20; round++)); do
        took=$(seconds fill)
        held=$(du -sm "$mnt" | cut -f 1)
        rm "$mnt"/part.*
        "$zigzagfs" sync "$mnt" >/dev/null
        printf '%-6s %10s %10s %22s\n' "$round" "$held" "$took" "$(($(stored_bytes) / 1024))"
    done
}

compare 100x1000 1000x1000
compare 1x20000 1x200000
sparse_file
small_files
refills
