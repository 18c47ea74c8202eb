#!/usr/bin/env bash
# Runs the experiments of docs/experiments.md, prints their tables and redraws their charts.
#
#   scripts/experiments.sh
#
# The pools are made in TMPDIR, which needs 2 GiB. The charts do not depend on what that is.
# Set ZIGZAGFS to use a binary that is built already.
set -euo pipefail
zigzagfs=${ZIGZAGFS:+$(realpath "$(command -v "$ZIGZAGFS")")}
cd "$(dirname "$0")/.."
# shellcheck source=scripts/packages.sh
source scripts/packages.sh

if [[ -z $zigzagfs ]]; then
    cargo build --release --locked
    zigzagfs=$(target_directory)/release/zigzagfs
fi

# chart NAME OPTION...
chart() {
    printf '\n$ zigzagfs compare %s\n' "${*:2}"
    "$zigzagfs" compare "${@:2}" --svg "docs/experiments/$1.svg"
}

mkdir -p docs/experiments
chart rebuild --codes rs,zigzag --shapes 4+2,8+2,4+3 --size 160M --show rebuild \
    --models hdd,ssd,1gbit,hdd:load=50%,ssd:load=50%,ssd:bus=1G
chart sub-symbol --codes zigzag --layouts fixed --sub-symbols 16K,64K,256K,1M,4M --size 192M \
    --show rebuild --models hdd,hdd:load=50%,hdd:load=50%:seek=2ms
chart clay --codes zigzag,clay --shapes 4+2,6+3 --layouts fixed --operations 2592 \
    --show rebuild,overwrite,degraded-read
