#!/usr/bin/env bash
# Writes the sample pool for a new format version, and the description that a test holds it to.
# The samples of released versions are never made again.
#
#   unshare --mount tests/data/make-pool.sh ZIGZAGFS NAME      as root
set -euo pipefail
zigzagfs=$(realpath "$1")
data=$(realpath "$(dirname "$0")")
name=$2

# The labels record their paths.
mount -t tmpfs sample /mnt
cd /mnt
mkdir mnt
printf '%s\n' 'disks = ["d0", "d1", "d2", "d3", "d4", "d5"]' 'layout = "rotate"' \
    'sub_symbol_size = "8K"' >pool.toml
"$zigzagfs" init pool.toml
"$zigzagfs" mount pool.toml mnt
pid=$("$zigzagfs" status mnt --json | jq .pid)

mkdir -p mnt/tree/empty
seq 70000 >mnt/numbers
seq 90000 >mnt/deleted
for number in {1..40}; do seq "$number" 300 >"mnt/tree/small-$number"; done
echo end | dd of=mnt/sparse bs=1M seek=5 status=none
echo text >"mnt/tree/caf"$'\xc3\xa9 \xff'
ln mnt/numbers mnt/tree/hard
ln -s ../numbers mnt/tree/soft
mkfifo mnt/tree/pipe
setfattr -n user.colour -v blue mnt/numbers
setfacl -m u:1234:r mnt/sparse
chown 1234:5678 mnt/tree/small-1
touch -d '1960-01-02 03:04:05.678 UTC' mnt/tree/small-2
"$zigzagfs" sync mnt

# What follows is left in the journals: an overwrite, new and freed stripes, and an orphan.
exec 3<mnt/tree/small-3
rm mnt/deleted mnt/tree/small-3
sync mnt
seq 5000 | dd of=mnt/numbers bs=1000 seek=100 conv=notrunc status=none
seq 60000 >mnt/late
(cd mnt && sh "$data/describe.sh") >"$data/$name.txt"
sync mnt
kill -KILL "$pid"
exec 3<&-
umount --lazy mnt
tar --create --gzip --sparse --numeric-owner --file "$data/$name.tar.gz" pool.toml d?
