#!/usr/bin/env bash
# Usage: test.sh MAJOR [ARGUMENT FOR cargo test]...
# Adds what only the tests need to the private servers, and runs them.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

major=$1
shift
home=$(scripts/postgres.sh "$major")

# A test that needs one of these extensions has needs_NAME in its name, and fails without it.
skipped=()

# Unpacks one of Debian's extension packages, where it has one, into the private server.
add_extension() {
    local package=postgresql-$major-$1 folder
    [[ ! -f $home/share/extension/$1.control ]] || return 0
    folder=$(mktemp -d)
    if ((EUID == 0)) && ! apt-cache show "$package" >/dev/null 2>&1; then
        apt-get update -qq >/dev/null 2>&1 || true
    fi
    if (cd "$folder" && apt-get download -qq "$package" 2>/dev/null); then
        dpkg-deb -x "$folder"/*.deb "$folder"
        cp "$folder/usr/lib/postgresql/$major/lib/"*.so "$home/lib/"
        cp -L "$folder/usr/share/postgresql/$major/extension/"* "$home/share/extension/"
    elif [[ -n ${CI:-} && $major == 15 ]]; then
        die "could not download $package"
    else
        say "$package is not available, so the tests named *needs_$1 are skipped"
        skipped+=(--skip "needs_$1")
    fi
    rm -r "$folder"
}
add_extension semver
add_extension hypopg
add_extension ip4r

# PostGIS needs many libraries, so it is taken only from where the system has it installed.
postgis=/usr/lib/postgresql/$major/lib/postgis-3.so
if [[ -f $postgis ]]; then
    cp -u "$postgis" "$home/lib/"
    cp -Lu "/usr/share/postgresql/$major/extension/"postgis{.control,--3.?.?.sql} "$home/share/extension/"
else
    say "postgresql-$major-postgis-3 is not installed, so the tests named *needs_postgis are skipped"
    skipped+=(--skip needs_postgis)
fi

# The upgrade test starts from these files.
RELEASED=$(scripts/released.sh "$major")
LEAGUE=$(scripts/league.sh)
export RELEASED LEAGUE

# What follows -- goes to the tests and not to cargo.
[[ " $* " == *" -- "* ]] || set -- "$@" --

# pg_upgrade is tested from the oldest supported version to the newest.
ALSO_INSTALL="15 18" exec scripts/with-server.sh "$major" cargo test --locked "$@" "${skipped[@]}"
