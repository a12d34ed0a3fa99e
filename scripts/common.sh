# shellcheck shell=bash
# Sourced by every script. Leaves the working directory at the top of the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

say() { echo "pg_selectivity: $*" >&2; }
die() {
    say "$@"
    exit 1
}

# The Debian packages that compiling the library needs, besides the server's headers.
# shellcheck disable=SC2034 # The scripts that source this use it.
build_packages=(gcc libc6-dev clang libclang-dev pkg-config)

# Whether a Debian package that matches the pattern $1 is installed.
has_package() {
    [[ $(dpkg-query -W -f ' ${db:Status-Status}' "$1" 2>/dev/null) == *' installed'* ]]
}

# Installs those of the named Debian packages that are missing.
# Nothing that make, make install or make package runs may call this; see needs.sh.
need_packages() {
    if ! command -v dpkg-query >/dev/null; then
        say "not a Debian system, so make sure that these are installed: $*"
        return
    fi
    local package missing=() as_root=()
    for package in "$@"; do
        has_package "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID == 0)); then
        say "installing missing packages: ${missing[*]}"
    else
        command -v sudo >/dev/null || die "as root, run: apt-get install ${missing[*]}"
        say "using sudo to install missing packages: ${missing[*]}"
        as_root=(sudo)
    fi
    "${as_root[@]}" apt-get update -qq >&2 || say "could not refresh every package list"
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Downloads one package from PyPI into a new folder, and prints the folder.
download() {
    local folder
    python3 -m pip --version >/dev/null 2>&1 || need_packages python3-pip python3-setuptools
    need_packages unzip ca-certificates
    mkdir -p target
    folder=$(mktemp -d "$PWD/target/download.XXXXXX")
    say "downloading ${*: -1}"
    python3 -m pip download --quiet --no-deps --dest "$folder" "$@" >&2 || die "the download failed"
    echo "$folder"
}

# Where the library built for the installation of pg_config $1 is kept.
library_for() {
    echo "target/lib/$("$1" --bindir | tr / _)/pg_selectivity.so"
}

major_of() {
    "$1" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/'
}

version() {
    sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml
}

# The first minor release of major version $1 with all_rows_selectable(), which the library calls.
oldest_minor() {
    case $1 in
    15) echo 14 ;;
    16) echo 10 ;;
    17) echo 6 ;;
    *) echo 0 ;;
    esac
}
