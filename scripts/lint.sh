#!/usr/bin/env bash
# Usage: lint.sh MAJOR
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

need_packages shellcheck "${build_packages[@]}"
home=$(scripts/postgres.sh "$1")
shellcheck -x scripts/*.sh .ci/run
cargo fmt --check
PGRX_PG_CONFIG_PATH=$home/bin/pg_config \
    cargo clippy --locked --release --all-targets --features "pg$1" -- -D warnings
