#!/usr/bin/env bash
# Usage: postgres-source.sh MAJOR
# Unpacks Debian's source of that PostgreSQL under target/, if need be, and prints its folder.
# apt gets a private copy of the machine's sources and private lists, so no system file changes.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

home=$PWD/target/postgres-source/$1
package=postgresql-$1
instead="set PG_SOURCE to the unpacked source of PostgreSQL $1"
if [[ ! -d $home ]]; then
    command -v apt-get >/dev/null || die "this is not a Debian system; $instead"
    need_packages bzip2
    mkdir -p "${home%/*}"
    folder=$(mktemp -d "$home.XXXXXX")
    trap 'rm -r "$folder"' EXIT
    mkdir -p "$folder"/{sources,lists/partial,cache,tree}

    list='' parts=''
    eval "$(apt-config shell list Dir::Etc::SourceList/f parts Dir::Etc::SourceParts/d)"
    count=0
    for file in "$list" "$parts"*.list "$parts"*.sources; do
        [[ -r $file ]] || continue
        count=$((count + 1))
        sed -E '/^\s*deb-src\s/d; s/^\s*deb\s/deb-src /; s/^Types:.*/Types: deb-src/I' "$file" \
            >"$folder/sources/$count.${file##*.}"
    done
    # The hooks would tidy the system's own caches.
    cat >"$folder/apt.conf" <<CONF
Dir::Etc::SourceList "/dev/null";
Dir::Etc::SourceParts "$folder/sources";
Dir::State::Lists "$folder/lists";
Dir::Cache "$folder/cache";
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
CONF
    say "downloading the source of $package"
    apt-get -c "$folder/apt.conf" update -qq >&2 || say "could not fetch every list of sources"
    # A mirror may list a version that it no longer holds.
    for version in $(apt-cache -c "$folder/apt.conf" showsrc --only-source "$package" | sed -n 's/^Version: //p' | sort -urV); do
        if (cd "$folder" && apt-get -c apt.conf source -qq --only-source --tar-only "$package=$version" >&2); then
            tar -xf "$folder/${package}_${version%-*}".orig.tar.bz2 -C "$folder/tree" --strip-components=1 --no-same-owner
            mv -T "$folder/tree" "$home"
            break
        fi
    done
    [[ -d $home ]] || die "apt could not fetch the source of $package; $instead"
fi
echo "$home"
