# shellcheck shell=bash
# Sourced by scripts that work on a throwaway 4+2 pool. Builds the binary, unless ZIGZAGFS names
# one. The pool is made under TMPDIR, or else /var/tmp, and nothing is left behind.

# shellcheck source=scripts/packages.sh
source scripts/packages.sh
need build-essential fuse3
[[ -v ZIGZAGFS ]] || cargo build --quiet --locked --release
zigzagfs=${ZIGZAGFS:-$(target_directory)/release/zigzagfs}

scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/zigzagfs-XXXXXX")
chmod 755 "$scratch"
pool=$scratch/pool/pool.toml
mnt=$scratch/mnt
mkdir "$mnt"

remove_pool() {
    if [[ -e $pool ]]; then
        "$zigzagfs" unmount "$mnt" 2>/dev/null || fusermount3 -uzq "$mnt" || true
    fi
    rm -rf "$scratch/pool"
}
trap 'remove_pool; rm -rf --one-file-system "$scratch"' EXIT

# new_pool [LINE...]: mounts an empty pool, with these lines in its pool file.
new_pool() {
    remove_pool
    mkdir "$scratch/pool"
    printf '%s\n' 'disks = ["d0", "d1", "d2", "d3", "d4", "d5"]' "$@" >"$pool"
    "$zigzagfs" init "$pool" >/dev/null
    mount_pool
}

mount_pool() {
    "$zigzagfs" mount "$pool" "$mnt" >/dev/null
}

remount() {
    "$zigzagfs" unmount "$mnt" >/dev/null
    mount_pool
}

# json_number KEY: the first number under that key in the JSON on standard input.
json_number() {
    grep -oP "\"$1\": *\K[0-9.]+" | sed -n 1p
}
