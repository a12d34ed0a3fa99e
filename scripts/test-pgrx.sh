#!/usr/bin/env bash
# Usage: test-pgrx.sh MAJOR
# Checks that make install, cargo pgrx install and cargo pgrx package give the same objects, in a
# fresh install and in an update from 0.1.0. Their dumps go to target/pgrx/objects.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

major=$1
home=$(scripts/postgres.sh "$major")
tools=$PWD/target/cargo-pgrx
if (($# == 1)); then
    need_packages "${build_packages[@]}" diffutils
    pinned=$(sed -n 's/^pgrx = { version = "=\([^"]*\)".*/\1/p' Cargo.toml)
    if [[ $("$tools/bin/cargo-pgrx" pgrx --version 2>/dev/null) != *" $pinned" ]]; then
        say "building cargo-pgrx $pinned"
        CARGO_PROFILE_DEV_DEBUG=false \
            cargo install cargo-pgrx --quiet --locked --version "$pinned" --debug --root "$tools"
    fi
    released=$(scripts/released.sh "$major")
    exec scripts/with-server.sh "$major" scripts/test-pgrx.sh "$major" "$released"
fi

# From here on we are under with-server.sh, which stops every server in its folder when we end.
released=$2
server=$PGHOST
output=target/pgrx/objects
read -ra as_user <<<"${AS_SERVER:-}"
as_server=(env --chdir="$server" "${as_user[@]}")
umask 022
rm -rf "$output"
mkdir -p "$output"

PATH=$tools/bin:$PATH
export PGRX_HOME=$PWD/target/pgrx/home
# Writing the configuration again would make pgrx generate its bindings again.
grep -qsF "$home/bin/pg_config" "$PGRX_HOME/config.toml" ||
    cargo pgrx init --no-run "--pg$major" "$home/bin/pg_config"
# pgrx compiles with flags of its own, so it would displace what make has built.
pgrx() { CARGO_TARGET_DIR=target/pgrx/build cargo pgrx "$@"; }

# Each installs into the installation in the folder $1.
by_make() {
    local stage=$server/stage-make
    make --no-print-directory install PG_CONFIG="$home/bin/pg_config" DESTDIR="$stage"
    cp -R "$stage$home/." "$1"
}
by_pgrx_install() {
    pgrx install --pg-config "$1/bin/pg_config"
}
by_pgrx_package() {
    local stage=$server/stage-package
    pgrx package --pg-config "$1/bin/pg_config" --out-dir "$stage"
    cp -R "$stage$1/." "$1"
}

sql() { psql -X -q -A -t -v ON_ERROR_STOP=1 -d "$1" -c "$2"; }

# Prints the extension's objects in database $1. Only a dump for pg_upgrade spells its members out.
# The lines left out hold what differs between any two databases: oids, xids and a random key.
objects() {
    pg_dump --binary-upgrade --schema-only "$1" |
        grep -v -E '^\\(un)?restrict |binary_upgrade_(set_next|create_empty_extension)|^--|^$' |
        grep -v -E "relfrozenxid|^WHERE oid = '[0-9]+';$"
    sql "$1" "SELECT 'version', extversion, extrelocatable, extconfig::regclass[], extcondition
        FROM pg_extension WHERE extname = 'pg_selectivity'"
}

remove_extension() { rm -f "$1"/{lib,share/extension}/pg_selectivity*; }

ways=(make pgrx_install pgrx_package)
for way in "${ways[@]}"; do
    say "installing by ${way/_/ }"
    install=$server/install-$way
    export PGHOST=$server/$way
    scripts/postgres.sh "$major" "$install" >/dev/null
    remove_extension "$install"
    cp -R "$released"/{lib,share} "$install"
    chmod -R a+rX "$install"
    "${as_server[@]}" "$install/bin/initdb" --no-sync --auth=trust --username=postgres \
        --encoding=UTF8 --locale=C "$PGHOST" >/dev/null
    "${as_server[@]}" "$install/bin/pg_ctl" start --silent --wait -D "$PGHOST" -l "$PGHOST.log" \
        -o "-c listen_addresses= -c fsync=off -k $PGHOST"

    create='CREATE SCHEMA ours; CREATE EXTENSION pg_selectivity SCHEMA ours'
    createdb updated
    sql updated "$create"
    objects updated >"$output/released.sql"

    remove_extension "$install"
    "by_$way" "$install"
    sql updated 'ALTER EXTENSION pg_selectivity UPDATE'
    createdb fresh
    sql fresh "$create"
    for database in fresh updated; do
        objects "$database" >"$output/$way-$database.sql"
        rows=$(sql "$database" "CREATE TABLE t AS SELECT g % 10 AS n FROM generate_series(1, 1000) g; ANALYZE t;
            SELECT round(rows) FROM ours.explain_selectivity('t', 'n = 3') LIMIT 1")
        [[ $rows == 100 ]] || die "$way, $database: the library estimates '$rows' rows, not 100"
    done
    "${as_server[@]}" "$install/bin/pg_ctl" stop --silent -D "$PGHOST"
done

standard=$output/make-fresh.sql
grep -q '^version|0\.1\.0|' "$output/released.sql" || die "the updates did not start from 0.1.0"
for part in 'CREATE FUNCTION' 'CREATE OPERATOR' 'CREATE TRIGGER' 'CREATE EVENT TRIGGER' 'COMMENT ON FUNCTION' \
    GRANT "version|$(version)|f|{ours."; do
    grep -q "^$part" "$standard" || die "$standard has no '$part', so comparing with it would show too little"
done
for way in "${ways[@]}"; do
    for database in fresh updated; do
        diff -u "$standard" "$output/$way-$database.sql" || die "the objects differ: $way, $database"
    done
done
say "make install, cargo pgrx install and cargo pgrx package give the same objects, fresh and updated"
