#!/usr/bin/env bash
# Usage: regress.sh MAJOR
# Runs PostgreSQL's regression suite on a stock server and on one with pg_selectivity.scope = all,
# and fails on a crash, or if their output differs in more than plans and the order of rows.
# PG_SOURCE names PostgreSQL's unpacked source; the default is Debian's. Results go to target/regress.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
export LC_ALL=C

major=$1
if (($# == 1)); then
    source=${PG_SOURCE:-$(scripts/postgres-source.sh "$major")}
    [[ -f $source/src/test/regress/parallel_schedule ]] || die "$source is not PostgreSQL's source"
    grep -q "^PACKAGE_VERSION='${major}[^0-9]" "$source/configure" || die "$source is not version $major"
    need_packages gcc libc6-dev diffutils
    exec scripts/with-server.sh "$major" scripts/regress.sh "$major" "$source"
fi

# From here on we are under with-server.sh, which stops every server in its folder when we end.
source=$2
server=$PGHOST
output=target/regress/$major
read -ra as_user <<<"${AS_SERVER:-}"
as_server=(env --chdir="$server" "${as_user[@]}")
rm -rf "$output"
mkdir -p "$output"

suite=$server/suite
cp -R "$source/src/test/regress" "$suite"
chmod -R u+w "$suite"
gcc -shared -fPIC -O1 -w -fwrapv -fno-strict-aliasing -D_GNU_SOURCE -I "$(pg_config --includedir-server)" \
    -I "$(pg_config --includedir)" -o "$suite/regress.so" "$suite/regress.c"
cp "$(pg_config --pkglibdir)"/{autoinc,refint}.so "$suite"
# The latest psql skips to \. after a COPY FROM STDIN that fails, and would skip much of an older
# suite, whose failing commands have no data. Each of those gets an empty set of it.
for script in "$suite"/sql/*.sql; do
    awk '
        copying && /^\\\.$/ { printf "%s", held; copying = 0 }
        copying && /^[ \t]*[A-Za-z].*;[ \t]*(--.*)?$/ { printf "\\.\n%s", held; copying = 0 }
        copying { held = held $0 "\n"; next }
        { print }
        tolower($0) ~ /^[ \t]*\\?copy .*from stdin/ { copying = 1; held = "" }
        END { if (copying) printf "%s", held }
    ' "$source/src/test/regress/sql/${script##*/}" >"$script"
done
chmod -R a+rX "$suite"

# Runs the suite on a new server with the settings $2..., and keeps its results and log under the name $1.
run_suite() {
    local name=$1 data=$server/$1 status=0
    shift
    say "running the suite: $name"
    "${as_server[@]}" initdb --no-sync --auth=trust --username=postgres --encoding=UTF8 --locale=C "$data" >/dev/null
    printf '%s\n' "listen_addresses = ''" "unix_socket_directories = '$data'" 'fsync = off' \
        'restart_after_crash = off' 'max_prepared_transactions = 2' "$@" >>"$data/postgresql.conf"
    "${as_server[@]}" pg_ctl start --silent --wait -D "$data" -l "$data.log" || {
        cat "$data.log" >&2
        die "the server did not start"
    }
    # Both runs write to the same path, since output may name it.
    "${as_server[@]}" mkdir -p out/testtablespace
    "${as_server[@]}" "$(pg_config --pkglibdir)/pgxs/src/test/regress/pg_regress" --host="$data" \
        --bindir="$(pg_config --bindir)" --inputdir="$suite" --dlpath="$suite" --outputdir="$server/out" \
        --schedule="$suite/parallel_schedule" --max-connections=4 >"$output/$name.txt" 2>&1 || status=$?
    cp "$data.log" "$output/$name.log"
    if grep -A 3 -E 'terminated by signal|PANIC:|WARNING: .*(leak|not closed)' "$data.log" >&2; then
        die "the server crashed or leaked a resource; see $output/$name.log"
    fi
    # Status 1 is output other than the expected. The source may be of another minor release than the
    # server, so the stock run is the standard.
    ((status <= 1)) || die "pg_regress did not finish; see $output/$name.txt"
    "${as_server[@]}" pg_ctl stop --silent -D "$data"
    cp -R "$server/out/results" "$output/$name"
    rm -r "$server/out"
}
run_suite stock
run_suite ours "shared_preload_libraries = 'pg_selectivity'" 'pg_selectivity.scope = all'

# Prints psql's output $1 without its plans, and with each result's rows sorted if $2 is 1.
without_plans() {
    awk -v sorted="$2" '
        function release(    i) { for (i = 1; i <= count; i++) print held[i]; count = 0 }
        # A rule lies under the header of a result, which ends with its number of rows.
        /^---+(\+-+)*$/ && previous ~ /^ / && length(previous) == length($0) && count {
            header = held[count--]; release(); held[++count] = header; held[++count] = $0
            is_open = 1; previous = $0; next
        }
        is_open && /^\([0-9]+ rows?\)$/ {
            is_open = 0
            # The suite has functions named explain_* that return the lines of a plan.
            if (header ~ /^ +(QUERY PLAN|explain_[a-z_]+) +$/ && header !~ /verify/) {
                count = 0; print "(a plan)"; next
            }
            print held[1]; print held[2]; fflush()
            for (i = 3; i <= count; i++) {
                # check_estimated_rows() takes its first column from EXPLAIN. Its second is compared.
                if (header ~ /^ estimated \| actual $/) sub(/^[ 0-9]+/, " (a plan) ", held[i])
                if (sorted) print held[i] | "sort"; else print held[i]
            }
            if (sorted) close("sort")
            count = 0
        }
        { held[++count] = previous = $0 }
        END { release() }
    ' "$1"
}

tests=0 plans=() order=() different=()
touch "$output"/{plans,order,different}.diff
for stock in "$output"/stock/*.out; do
    name=$(basename "$stock" .out)
    ours=$output/ours/$name.out
    compare() { diff -U 5 --label "stock/$name.out" --label "ours/$name.out" "$@"; }
    ((tests += 1))
    if cmp -s "$stock" "$ours"; then
        continue
    elif ! compare <(without_plans "$stock" 1) <(without_plans "$ours" 1) >>"$output/different.diff"; then
        different+=("$name")
    elif ! compare <(without_plans "$stock" 0) <(without_plans "$ours" 0) >>"$output/order.diff"; then
        order+=("$name")
    else
        compare "$stock" "$ours" >>"$output/plans.diff" || plans+=("$name")
    fi
done

cat "$output/different.diff"
say "$tests tests ran on both servers; the results are in $output"
say "only plans, or the estimates that stats_ext reads from them, differ in: ${plans[*]:-none}"
say "the order of rows differs too in: ${order[*]:-none}"
((${#different[@]} == 0)) || die "results differ in: ${different[*]}"
((${#plans[@]} + ${#order[@]})) || die "no plan differs, so the library cannot have been at work"
say "no result differs"
