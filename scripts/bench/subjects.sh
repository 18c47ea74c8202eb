# shellcheck shell=bash disable=SC2154
# Sourced by bench.sh, whose variables it uses: the filesystems under test, each at
# $scratch/NAME/mnt, and making them lose a disk.

# pool_up NAME DATA PARITY [INIT_OPTION...]
pool_up() {
    local home=$scratch/$1 disks=$(($2 + $3)) parity=$3 paths
    shift 3
    mkdir -p "$home/mnt"
    mapfile -t paths < <(seq -f "${home//%/%%}/d%g" 0 $((disks - 1)))
    "$zigzagfs" init "$home/pool.toml" "${paths[@]}" --parity "$parity" "$@" >/dev/null
    "$zigzagfs" mount "$home/pool.toml" "$home/mnt" -o norebuild >/dev/null
}

peer_up() {
    case $1 in
    btrfs-raid6) need btrfs-progs ;;
    gluster) need glusterfs-server iproute2 ;;
    bindfs | zfs-fuse) need "$1" ;;
    esac
    scripts/bench/peer.sh up "$1" "$scratch/$1" >/dev/null
}

take_down() {
    local home=$scratch/$1
    if [[ -e $home/state/name ]]; then
        scripts/bench/peer.sh down "$1" "$home"
    elif [[ -e $home/pool.toml ]]; then
        "$zigzagfs" unmount "$home/mnt" >/dev/null || fusermount3 -uzq "$home/mnt" || true
    fi
    rm -rf --one-file-system "$home"
}

take_all_down() {
    local home
    for home in "$scratch"/*/; do
        [[ ! -d $home ]] || take_down "$(basename "$home")"
    done
}

# pool_status NAME FILTER
pool_status() {
    { "$zigzagfs" status "$scratch/$1/mnt" --json || true; } | jq "$2"
}

# lose_disk NAME NUMBER: deletes it, and waits until the pool has noticed and let go of it.
lose_disk() {
    rm -rf "${scratch:?}/$1/d$2"
    until [[ $(pool_status "$1" ".disks[$2].state") != '"online"' ]]; do sleep 0.1; done
    sleep 1
}

# Leaves btrfs mounted without its first device, whose loop device is blank.
lose_btrfs_device() {
    local home=$scratch/btrfs-raid6 loops
    mapfile -t loops <"$home/state/loops"
    umount "$home/mnt"
    blkdiscard -f "${loops[0]}" 2>/dev/null
    btrfs device scan --forget "${loops[0]}" &>/dev/null || true
    mount -t btrfs -o "noatime,degraded$(printf ',device=%s' "${loops[@]:1}")" "${loops[1]}" "$home/mnt"
}

# rebuild NAME: returns once the new disk is durable.
rebuild() {
    local home=$scratch/$1
    if [[ $1 == btrfs-raid6 ]]; then
        btrfs replace start -BfK 1 "$(head -n 1 "$home/state/loops")" "$home/mnt" >/dev/null
    else
        "$zigzagfs" rebuild "$home/mnt" >/dev/null
    fi
}

# The bytes that the first disk holds.
first_disk_bytes() {
    local disk=$scratch/$1/d0
    [[ -e $disk ]] || disk=$scratch/$1/back/d0
    du -sB1 "$disk" | cut -f 1
}
