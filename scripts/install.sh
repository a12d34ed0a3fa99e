#!/usr/bin/env bash
# Usage: install.sh PG_CONFIG [DESTDIR]
# Each folder under sql/ is one script: 0.1.0 installs, and 0.1.0--0.2.0 upgrades.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

scripts/build.sh "$1"
libraries=${2:-}$("$1" --pkglibdir)
extensions=${2:-}$("$1" --sharedir)/extension

install -D -m 755 "$(library_for "$1")" "$libraries/pg_selectivity.so" ||
    die "could not write to $libraries; try sudo make install"
sed "s/@VERSION@/$(version)/" pg_selectivity.control |
    install -D -m 644 /dev/stdin "$extensions/pg_selectivity.control"
for script in sql/*/; do
    {
        printf '%s\n' '\echo Use CREATE EXTENSION or ALTER EXTENSION to load this file. \quit'
        cat "$script"*.sql
    } | install -m 644 /dev/stdin "$extensions/pg_selectivity--$(basename "$script").sql"
done
