# shellcheck shell=bash
# Sourced by the other scripts, to install what they need.

# need PACKAGE...: installs those of the Debian packages that are missing, through sudo if need be.
need() {
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian, so assuming that these are installed: $*" >&2
        return
    fi
    local package missing=() as_root=()
    for package in "$@"; do
        if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null; then
            echo "Ask root to run: apt-get install ${missing[*]}" >&2
            return 1
        fi
        as_root=(sudo)
    fi
    echo "Installing ${missing[*]}" >&2
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    "${apt[@]}" update >&2 || echo "Going on with the package lists as they are." >&2
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2
}

# The directory that cargo builds in.
target_directory() {
    realpath -m "${CARGO_TARGET_DIR:-target}"
}
