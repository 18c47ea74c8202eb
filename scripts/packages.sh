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

# need_tool CRATE VERSION: builds a test suite that is not on PATH, and puts it there. These wait on
# the filesystem, so they are built without optimisation, which is several times quicker.
need_tool() {
    local tools
    tools=$(target_directory)/tools
    export PATH=$PATH:$tools/bin
    command -v "$1" >/dev/null ||
        CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --debug \
            --root "$tools" --target-dir "$tools/build" --version "$2" "$1"
}
