# shellcheck shell=bash
# Sourced in place of common.sh. Finds all that building and packaging lack, and installs nothing.
# It looks for the things themselves where it can, since they need not come from a Debian package.
# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

lacking=()
lacking_packages=()

# Notes that $1 is missing, and that the Debian package $2, if given, has it.
lacks() {
    lacking+=("$1${2:+ (Debian package $2)}")
    [[ -z ${2:-} || " ${lacking_packages[*]} " == *" $2 "* ]] || lacking_packages+=("$2")
}

has_tool() { command -v "$1" >/dev/null; }

look_for_tool() { has_tool "$1" || lacks "$1" "$2"; }

# Looks for the header $1, of the Debian package $2, with the compiler flags $3...
look_for_header() {
    if has_tool cc; then
        cc "${@:3}" -E -x c - <<<"#include <$1>" >/dev/null 2>&1 || lacks "$1" "$2"
    elif has_tool dpkg-query; then
        has_package "$2" || lacks "$1" "$2"
    fi
}

look_for_server() {
    local release major minor oldest headers settings flags
    if ! has_tool "$1"; then
        lacks "'$1': install PostgreSQL's server headers, and set PG_CONFIG to their pg_config"
        return
    fi
    release=$("$1" --version)
    major=$(major_of "$1")
    minor=$(sed -E 's/^PostgreSQL [0-9]+\.?([0-9]*).*/\1/' <<<"$release")
    oldest=$(oldest_minor "$major")
    if ((major < 15 || major > 18)); then
        lacks "PostgreSQL 15 to 18: $1 is $major"
        return
    fi
    ((${minor:-0} >= oldest)) || lacks "PostgreSQL $major.$oldest or later: $1 is $major.$minor"

    headers=$("$1" --includedir-server)
    if [[ ! -f $headers/postgres.h ]]; then
        if [[ $headers == */include/postgresql/$major/server ]]; then
            lacks "the server's headers" "postgresql-server-dev-$major"
        else
            lacks "the server's headers, in $headers"
        fi
    fi
    # The server's headers include those of the libraries that it was built with.
    settings=$("$1" --configure)
    read -ra flags <<<"$("$1" --cppflags)"
    [[ ! $settings =~ --with-(ssl=)?openssl ]] || look_for_header openssl/ssl.h libssl-dev "${flags[@]}"
    [[ $settings != *--with-gssapi* ]] || look_for_header gssapi/gssapi.h libkrb5-dev "${flags[@]}"
}

look_for_build_needs() {
    look_for_server "$1"
    has_tool cargo || lacks "cargo: install Rust, and run make before sudo make install"
    has_tool "${RUSTFMT:-rustfmt}" || lacks "rustfmt, which pgrx runs: install it with Rust"
    look_for_tool cc gcc
    look_for_header stdio.h libc6-dev
    look_for_tool "${CLANG_PATH:-clang}" clang
    look_for_tool pkg-config pkg-config
    # Every system keeps libclang in another place.
    if [[ -z ${LIBCLANG_PATH:-} ]] && has_tool dpkg-query; then
        has_package libclang-dev || has_package 'libclang-[0-9]*-dev' || lacks libclang libclang-dev
    fi
}

look_for_package_needs() {
    look_for_tool strip binutils
    look_for_tool objdump binutils
    look_for_tool dpkg-deb dpkg
}

# Whether the library for the installation of pg_config $1 is up to date.
is_built() {
    local pg_config library
    pg_config=$(command -v "$1") || return
    library=$(library_for "$pg_config")
    [[ -f $library && -z $(find src Cargo.toml Cargo.lock "$pg_config" -newer "$library" -print -quit) ]]
}

stop_if_lacking() {
    ((${#lacking[@]})) || return 0
    say "these are missing:"
    printf '  %s\n' "${lacking[@]}" >&2
    if ((${#lacking_packages[@]})) && has_tool dpkg-query; then
        say "to install the packages, run: make deps PG_CONFIG=$1"
        say "or, as root: apt-get install ${lacking_packages[*]}"
    fi
    exit 1
}
