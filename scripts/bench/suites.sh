# shellcheck shell=bash disable=SC2154,SC2034
# Sourced by bench.sh, whose variables it uses: what each suite measures. `record` reads $round.

# fio_jobs SUBJECT...
fio_jobs() {
    local job subject
    for job in "${jobs[@]}"; do
        for round in $(seq "$rounds"); do
            for subject in "$@"; do
                measure "$job" "$subject"
            done
        done
    done
}

suite_peers() {
    local peer
    pool_up zigzagfs 4 2
    for peer in "${peers[@]}"; do
        peer_up "$peer"
    done
    fio_jobs zigzagfs "${peers[@]}"
}

suite_shapes() {
    local jobs=(seq-write seq-read)
    pool_up 4+2 4 2
    pool_up 8+2 8 2
    pool_up 4+3 4 3
    fio_jobs 4+2 8+2 4+3
}

# fill SUBJECT [SETTING...]: writes seq.dat to its end, and prints the rate.
fill() {
    fio_value "$1" seq-write "$WRITE_MIB" runtime=0 "${@:2}"
}

suite_rebuild() {
    local subject before started
    pool_up zigzag 4 2
    pool_up rs 4 2 --code rs
    peer_up btrfs-raid6
    for subject in zigzag rs btrfs-raid6; do
        fill "$subject" >/dev/null
    done
    for round in $(seq "$rounds"); do
        for subject in zigzag rs btrfs-raid6; do
            if [[ $subject == btrfs-raid6 ]]; then lose_btrfs_device; else lose_disk "$subject" 0; fi
            cool "$subject"
            before=$(device_bytes read) started=$EPOCHREALTIME
            rebuild "$subject"
            record "rebuild, ms" "$subject" "$(calc "1000 * $(since "$started")")"
            record "bytes read per byte rebuilt" "$subject" \
                "$(calc "($(device_bytes read) - $before) / $(first_disk_bytes "$subject")")"
        done
    done
}

suite_degraded() {
    local jobs=(seq-read) subject
    for subject in healthy one-gone two-gone; do
        pool_up "$subject" 4 2
        fill "$subject" >/dev/null
    done
    lose_disk one-gone 1
    lose_disk two-gone 1
    lose_disk two-gone 2
    fio_jobs healthy one-gone two-gone
}

# The same total of work, split between four jobs and then done by one.
four_and_one() {
    local count name split
    for count in 4 1; do
        name="$count at once"
        split=(group_reporting=1 "numjobs=$count" "size=$((1024 / count))M" "offset_increment=$((1024 / count))M")
        rm -f "$scratch/pool/mnt/seq.dat"
        cool pool
        record "seq-write, MiB/s" "$name" "$(fill pool "${split[@]}")"
        cool pool
        record "seq-read, MiB/s" "$name" "$(fio_value pool seq-read "$READ_MIB" "${split[@]}")"
        split=(group_reporting=1 "numjobs=$count" "size=$((512 / count))M" "offset_increment=$((512 / count))M")
        cool pool
        record "rand-read-4k, IOPS" "$name" "$(fio_value pool rand-read-4k .read.iops "${split[@]}" "io_size=$((32 / count))M")"
        cool pool
        record "rand-write-4k, IOPS" "$name" "$(fio_value pool rand-write-4k .write.iops "${split[@]}" "io_size=$((32 / count))M")"
        cool pool
        record "rand-write-4k-sync, IOPS" "$name" "$(fio_value pool rand-write-4k-sync .write.iops "${split[@]}" runtime=1)"
    done
}

# random_reads SUBJECT_NAME MEASURE: half a second of uncached reads.
random_reads() {
    local value
    value=$(fio_value pool rand-read-4k '"\(.read.iops) \(.read.clat_ns.max / 1e6)"' direct=1 runtime=500ms | tr -d '"')
    record "$2, IOPS" "$1" "${value% *}"
    record "$2, slowest read in ms" "$1" "${value#* }"
}

suite_busy() {
    local task
    pool_up pool 4 2
    fio_value pool rand-prepare .error >/dev/null
    for round in $(seq "$rounds"); do
        four_and_one
        cool pool
        fio_value pool seq-read .error rw=randwrite bs=4k fsync=4096 runtime=2 &>/dev/null &
        task=$!
        sleep 0.3
        random_reads busy "reads beside fsyncs of 4096 scattered blocks"
        wait "$task"
        cool pool
        random_reads quiet "reads beside fsyncs of 4096 scattered blocks"
    done
    # Enough data that the rebuild outlasts the reads.
    fill pool filename=more.dat size=6G >/dev/null
    for round in $(seq "$rounds"); do
        lose_disk pool 0
        cool pool
        rebuild pool &
        task=$!
        random_reads rebuilding "reads during a rebuild"
        [[ $(pool_status pool .state) == '"rebuilding"' ]] || die "the rebuild ended before the reads did"
        wait "$task"
        cool pool
        random_reads healthy "reads during a rebuild"
    done
}

suite_large() {
    local size name started
    for round in $(seq "$rounds"); do
        for size in 20 2; do
            name="$size GiB"
            pool_up pool 4 2
            cool pool
            record "seq-write, MiB/s" "$name" "$(fill pool "size=${size}G")"
            cool pool
            record "seq-read, MiB/s" "$name" "$(fio_value pool seq-read "$READ_MIB" runtime=0)"
            lose_disk pool 0
            cool pool
            started=$EPOCHREALTIME
            rebuild pool
            record "rebuild, MiB/s" "$name" "$(calc "$size * 256 / $(since "$started")")"
            record "peak memory, MiB" "$name" "$(awk '/^VmHWM/ { print $2 / 1024 }' "/proc/$(pool_status pool .pid)/status")"
            take_down pool
        done
    done
}
