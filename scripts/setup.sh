# shellcheck shell=bash
# Sourced by the other scripts: goes to the top of the project, and fetches what the host lacks.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

install_package() {
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    echo "Installing the Debian package $1" >&2
    if ! { "${as_root[@]}" apt-get update -qq && "${as_root[@]}" apt-get install -y -qq "$1"; } >&2; then
        echo "That failed: install $1 or its equivalent, and try again" >&2
        exit 1
    fi
}

# need PROGRAM PACKAGE
need() {
    command -v "$1" >/dev/null || install_package "$2"
}

need cc build-essential
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin
if ! command -v cargo >/dev/null; then
    echo "Installing Rust with rustup" >&2
    need curl curl
    curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path >&2
fi

target=${CARGO_TARGET_DIR:-$PWD/target}
scratch=$(mktemp -d /var/tmp/pagewell-scratch.XXXXXX)
trap 'rm -rf "$scratch"' EXIT

# Builds the program, and puts it first on PATH.
build_pagewell() {
    cargo build --release --locked --package pagewell-cli
    PATH=$target/release:$PATH
}

# need_python MODULE...: installs them from PyPI into the build folder, and lets python3 find them.
need_python() {
    export PYTHONPATH=$target/peers${PYTHONPATH:+:$PYTHONPATH}
    local module
    for module; do
        [ -d "$target/peers/$module" ] && continue
        python3 -m pip --version >/dev/null 2>&1 || install_package python3-pip
        python3 -m pip install --quiet --disable-pip-version-check --target "$target/peers" "$module"
    done
}

need_mimalloc() {
    [ -z "$(LD_PRELOAD=libmimalloc.so.2 env true 2>&1)" ] || install_package libmimalloc2.0
}
