#!/usr/bin/env bash
# Usage: install.sh PG_CONFIG [DESTDIR]
# The files of sql/0.1.0 are joined into the install script. CREATE EXTENSION runs the upgrades after it.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

scripts/build.sh "$1"
libraries=${2:-}$("$1" --pkglibdir)
extensions=${2:-}$("$1" --sharedir)/extension

install -D -m 755 "$(library_for "$1")" "$libraries/pg_selectivity.so" ||
    die "could not write to $libraries; try sudo make install"
# The files that cargo pgrx copies too, with the placeholder that it fills in.
for file in pg_selectivity.control sql/pg_selectivity--*--*.sql; do
    sed "s/@CARGO_VERSION@/$(version)/g" "$file" | install -D -m 644 /dev/stdin "$extensions/${file#sql/}"
done
# An install script that cargo pgrx left here would be run instead of ours.
rm -f "$extensions/pg_selectivity--$(version).sql"
{
    printf '%s\n' '\echo Use CREATE EXTENSION to load this file. \quit'
    cat sql/0.1.0/*.sql
} | install -m 644 /dev/stdin "$extensions/pg_selectivity--0.1.0.sql"
