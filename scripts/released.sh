#!/usr/bin/env bash
# Usage: released.sh MAJOR
# Builds release 0.1.0 from the git history for that private server, if need be, and prints a folder
# with its files: lib/ and share/ as they are installed, and sql/ as it was committed.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

release=0.1.0
commit=9cf7a59d125c105344476320ba35b857f8635e8d

pg_config=$(scripts/postgres.sh "$1")/bin/pg_config
home=$PWD/target/released/$release/$1
if [[ ! -d $home ]]; then
    command -v git >/dev/null || need_packages git
    git cat-file -e "$commit^{commit}" ||
        die "the upgrade test builds $release from commit ${commit:0:7}, which this checkout lacks;" \
            "use a full git clone, or in a shallow one run: git fetch --unshallow"
    # Every major version builds here, so they share the compiled dependencies.
    checkout=$PWD/target/released/$release/source
    mkdir -p "$checkout"
    git archive "$commit" | tar -x -C "$checkout" --no-same-owner

    say "building release $release for PostgreSQL $1"
    stage=$(mktemp -d "$home.XXXXXX")
    trap 'rm -r "$stage"' EXIT
    CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16 \
        "$checkout/scripts/install.sh" "$pg_config" "$stage" >&2
    mkdir "$stage/files"
    mv "$stage$("$pg_config" --pkglibdir)" "$stage/files/lib"
    mv "$stage$("$pg_config" --sharedir)" "$stage/files/share"
    cp -R "$checkout/sql" "$stage/files/sql"
    mv -T "$stage/files" "$home"
fi
echo "$home"
