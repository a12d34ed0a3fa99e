#!/usr/bin/env bash
# Usage: build.sh PG_CONFIG
# Builds the library for that installation, unless it is up to date.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

pg_config=$(command -v "$1") || die "'$1' was not found; set PG_CONFIG to your pg_config"
major=$(major_of "$pg_config")
((major >= 15 && major <= 18)) || die "PostgreSQL 15 to 18 is needed, but $pg_config is $major"
minor=$("$pg_config" --version | sed -E 's/^PostgreSQL [0-9]+\.?([0-9]*).*/\1/')
oldest=$(oldest_minor "$major")
((${minor:-0} >= oldest)) || die "PostgreSQL $major.$oldest or later is needed, but $pg_config is $major.$minor"
library=$(library_for "$pg_config")
if [[ -f $library && -z $(find src Cargo.toml Cargo.lock "$pg_config" -newer "$library" -print -quit) ]]; then
    exit
fi

[[ -f $("$pg_config" --includedir-server)/postgres.h ]] ||
    die "the server's headers are missing; on Debian, install postgresql-server-dev-$major"
command -v cargo >/dev/null || die "cargo was not found; install Rust, and run make before sudo make install"
need_packages gcc libc6-dev clang libclang-dev pkg-config
PGRX_PG_CONFIG_PATH=$pg_config cargo build --locked --release --lib --features "pg$major" --target-dir target
install -D target/release/libpg_selectivity.so "$library"
