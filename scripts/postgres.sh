#!/usr/bin/env bash
# Usage: postgres.sh MAJOR [FOLDER]
# Installs a private PostgreSQL under target/, if need be, and prints its folder. It comes from
# conda-forge because Debian's packages would start a server, or upgrade the one that is there.
# With FOLDER, puts a copy there, extensions included. cp would not do: the programs hold their path.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

case $1 in
15) release=15.18 ;;
16) release=16.14 ;;
17) release=17.10 ;;
18) release=18.6 ;;
*) die "PG must be 15, 16, 17 or 18, not '$1'" ;;
esac

home=$PWD/target/postgres/$1
export MAMBA_ROOT_PREFIX=$PWD/target/conda
create() {
    command -v micromamba >/dev/null ||
        die "a private server needs micromamba in PATH: https://mamba.readthedocs.io"
    micromamba create --quiet --yes --always-copy --prefix "$@" >&2
    # It was built against a C library that had this header, which glibc 2.26 folded into locale.h.
    echo '#include <locale.h>' >"$1/include/server/xlocale.h"
}

# The list of packages is written last, so an interrupted installation is made again.
if [[ ! -f $home/packages.txt ]]; then
    say "installing PostgreSQL $release under target/"
    rm -rf "$home"
    create "$home" --override-channels --channel conda-forge "postgresql=$release"
    packages=$(micromamba env export --explicit --prefix "$home")
    echo "$packages" >"$home/packages.txt"
fi
if (($# > 1)); then
    # micromamba would list the copy in the user's home for good.
    HOME=$MAMBA_ROOT_PREFIX create "$2" --offline --file "$home/packages.txt"
    cp -R -u "$home/share/extension" "$2/share"
    for library in "$home"/lib/*.so; do
        [[ -e $2/lib/${library##*/} ]] || cp "$library" "$2/lib"
    done
    chmod -R a+rX "$2"
fi
echo "${2:-$home}"
