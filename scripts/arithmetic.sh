# shellcheck shell=bash
# Sourced by the benchmarks: sums that bash cannot do, and the share of time that the host took.
export LC_ALL=C

calc() {
    awk "BEGIN { print $1 }"
}

# since START: the seconds since EPOCHREALTIME had that value.
since() {
    calc "$EPOCHREALTIME - $1"
}

cpu_ticks() {
    awk '$1 == "cpu" { for (i = 2; i <= 9; i++) all += $i; print $9, all }' /proc/stat
}

# steal_since TICKS: the percentage of CPU time stolen since `cpu_ticks` printed that.
steal_since() {
    local now
    now=$(cpu_ticks)
    printf '%.1f%%\n' "$(calc "100 * (${now% *} - ${1% *}) / (${now#* } - ${1#* } + 1)")"
}
