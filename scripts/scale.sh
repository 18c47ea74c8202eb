#!/usr/bin/env bash
# Measures how a 4+2 pool at default settings copes with many files, large directories, a huge sparse
# file, small files, and being filled again and again.
#
#   scripts/scale.sh [PART...]    by default all: many_files large_directory sparse_file small_files refills
set -euo pipefail
shopt -s inherit_errexit
cd "$(dirname "$0")/.."
readonly PARTS="many_files large_directory sparse_file small_files refills"
read -ra parts <<<"${*:-$PARTS}"
for part in "${parts[@]}"; do
    [[ " $PARTS " == *" $part "* ]] || { echo "scale: the parts are: $PARTS" >&2 && exit 2; }
done
# shellcheck source=scripts/scratch-pool.sh
source scripts/scratch-pool.sh
# shellcheck source=scripts/arithmetic.sh
source scripts/arithmetic.sh
driver=$scratch/scale
rustc --edition 2024 -O -o "$driver" benches/scale.rs
ticks=$(cpu_ticks)

calculate() {
    printf '%.2f\n' "$(calc "$1")"
}

seconds() {
    local start=$EPOCHREALTIME
    "$@" >/dev/null
    calculate "$(since "$start")"
}

daemon() {
    "$zigzagfs" status "$mnt" --json | json_number pid
}

# What the disk directories take on their filesystem.
stored_bytes() {
    du -scB1 "$scratch"/pool/d? | awk 'END { print $1 }'
}

# compare SMALL LARGE: each is DIRECTORIESxFILES_PER_DIRECTORY, and has a pool to itself. Every
# operation starts on fresh mounts, with nothing cached.
compare() {
    local operation line times pid peak=0 crashed clean
    choose_pool small
    new_pool
    choose_pool pool
    new_pool
    printf '\n%-16s %10s %10s %6s\n' 'us per file' "$1" "$2" ratio
    for operation in create lookup random-lookup list; do
        line=$("$driver" "$operation" "$scratch/small/mnt" "$1" "$mnt" "$2")
        read -ra times <<<"$line"
        printf '%-16s %10s %10s %6s\n' "$operation" "${times[@]}" "$(calculate "${times[1]} / ${times[0]}")"
        choose_pool small
        remount
        choose_pool pool
        pid=$(daemon)
        peak=$(awk -v peak="$peak" '/^VmHWM/ { print ($2 > peak ? $2 : peak) }' "/proc/$pid/status")
        if [[ $operation == create ]]; then
            kill -KILL "$pid"
            tail --pid="$pid" -s 0.05 -f /dev/null
            crashed=$(seconds mount_pool)
        else
            "$zigzagfs" unmount "$mnt" >/dev/null
            clean=$(seconds mount_pool)
        fi
    done
    echo "At $2 the daemon peaks at $((peak / 1024)) MiB, and mounts in $clean s, or $crashed s after kill -9."
}

many_files() {
    compare 100x1000 1000x1000
}

large_directory() {
    compare 1x20000 1x200000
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

# Each fill follows that of a new pool, whose time shows what the machine does meanwhile.
refills() {
    local limit='disk_size = "256M"' round took held new fresh
    new_pool "$limit"
    new=$(stored_bytes)
    printf '\n%-6s %8s %8s %12s %22s\n' fill MiB seconds 'a new pool' 'KiB stored when empty'
    for ((round = 1; round <= 20; round++)); do
        choose_pool small
        new_pool "$limit"
        fresh=$(seconds fill)
        remove_pool
        choose_pool pool
        took=$(seconds fill)
        held=$(du -sm "$mnt" | cut -f 1)
        rm "$mnt"/part.*
        "$zigzagfs" sync "$mnt" >/dev/null
        printf '%-6s %8s %8s %12s %22s\n' "$round" "$held" "$took" "$fresh" "$(($(stored_bytes) / 1024))"
    done
    "$zigzagfs" unmount "$mnt" >/dev/null
    echo "Unmounted, with its journals cut back, it stores $(($(stored_bytes) / 1024)) KiB; when new, $((new / 1024)) KiB."
}

for part in "${parts[@]}"; do
    "$part"
done
echo "CPU steal was $(steal_since "$ticks")."
