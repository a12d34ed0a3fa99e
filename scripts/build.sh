#!/usr/bin/env bash
# Usage: build.sh PG_CONFIG
# Builds the library for that installation, unless it is up to date.
# shellcheck source=scripts/needs.sh
source "$(dirname "$0")/needs.sh"

if is_built "$1"; then
    exit
fi
look_for_build_needs "$1"
stop_if_lacking "$1"

pg_config=$(command -v "$1")
# Cargo runs the build script in another folder.
[[ $pg_config == /* ]] || pg_config=$PWD/$pg_config
PGRX_PG_CONFIG_PATH=$pg_config \
    cargo build --locked --release --lib --features "pg$(major_of "$1")" --target-dir target
install -D target/release/libpg_selectivity.so "$(library_for "$1")"
