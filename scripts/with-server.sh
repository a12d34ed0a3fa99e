#!/usr/bin/env bash
# Usage: with-server.sh MAJOR COMMAND...
# Runs a command against a throwaway server that has the extension and the flights data.
# ALSO_INSTALL names further major versions to put beside it, not started.
# With VALGRIND set, the server runs under it, and an invalid read, write or free fails the run.
# The server listens only on a socket in its own folder, and is removed afterwards.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

major=$1
shift
home=$(scripts/postgres.sh "$major")
flights=$(scripts/flights.sh)
need_packages locales "${build_packages[@]}"
scripts/install.sh "$home/bin/pg_config"
for other in ${ALSO_INSTALL:-}; do
    scripts/install.sh "$(scripts/postgres.sh "$other")/bin/pg_config"
done

# Nothing from the user's environment may point these tools at another server.
unset "${!PG@}"
server=$(mktemp -d -t pg_selectivity.XXXXXX)
# The server refuses to run as root, and another user may be unable to read the checkout.
as_user=()
((EUID != 0)) || as_user=(setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups)
as_server=(env --chdir="$server" "${as_user[@]}")
export AS_SERVER=${as_user[*]}
# shellcheck disable=SC2317 # The trap calls it.
clean_up() {
    # An interrupted test may leave servers of its own.
    for running in "$server"/*/postmaster.pid; do
        "${as_server[@]}" pg_ctl stop --silent --mode=immediate -D "${running%/*}" 2>/dev/null || true
    done
    rm -rf "$server"
}
trap clean_up EXIT
trap 'exit 143' TERM HUP
# Ctrl-C belongs to psql, where it cancels a query.
trap : INT

scripts/postgres.sh "$major" "$server/install" >/dev/null
for other in ${ALSO_INSTALL:-}; do
    scripts/postgres.sh "$other" "$server/install-$other" >/dev/null
done
mkdir "$server/locales"
localedef -i en_US -f UTF-8 "$server/locales/en_US.UTF-8"
((EUID != 0)) || chown -R nobody "$server"
PATH=$server/install/bin:$PATH
export PGHOST=$server PGPORT=5432 PGUSER=postgres PGDATABASE=flights

"${as_server[@]}" initdb --no-sync --auth=trust --username=postgres --encoding=UTF8 --locale=C data >/dev/null
cat >>"$server/data/postgresql.conf" <<CONF
listen_addresses = ''
unix_socket_directories = '$server'
fsync = off
autovacuum = off
restart_after_crash = off
CONF
start() {
    "${as_server[@]}" env LOCPATH="$server/locales" \
        pg_ctl start --silent --wait -D data -l server.log "$@" || {
        cat "$server/server.log" >&2
        die "the server did not start"
    }
}
start

createdb
data=$PWD/tests/data
(cd "$flights" && psql -X -q -v ON_ERROR_STOP=1 -c 'CREATE EXTENSION pg_selectivity' \
    -f "$data/flights.sql" -f "$data/operators.sql")

if [[ -n ${VALGRIND:-} ]]; then
    need_packages valgrind
    # The server writes uninitialised padding to disk, so undefined values are not reported.
    install -m 755 /dev/stdin "$server/valgrind" <<WRAPPER
#!/bin/sh
exec valgrind --quiet --undef-value-errors=no --error-markers=VALGRIND-ERROR postgres "\$@"
WRAPPER
    "${as_server[@]}" pg_ctl stop --silent -D data
    start -p "$server/valgrind"
fi

status=0
"$@" || status=$?
if grep -A 20 -E 'terminated by signal|PANIC|VALGRIND-ERROR|WARNING: .*(leak|not closed)' "$server/server.log" >&2; then
    die "the server crashed or leaked a resource"
fi
exit "$status"
