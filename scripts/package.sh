#!/usr/bin/env bash
# Usage: package.sh PG_CONFIG
# Writes a Debian package and a tarball of that installation's files into target/package.
# shellcheck source=scripts/needs.sh
source "$(dirname "$0")/needs.sh"

is_built "$1" || look_for_build_needs "$1"
look_for_package_needs
stop_if_lacking "$1"
scripts/build.sh "$1"
major=$(major_of "$1")
minor=$(oldest_minor "$major")
name=postgresql-$major-pg-selectivity
architecture=$(dpkg --print-architecture)
output=target/package/${name}_$(version)_$architecture
tree=$(mktemp -d)
trap 'rm -r "$tree"' EXIT
umask 022
chmod 755 "$tree"
mkdir -p target/package

scripts/install.sh "$1" "$tree"
library=$tree$("$1" --pkglibdir)/pg_selectivity.so
strip --strip-unneeded "$library"
install -D -m 644 -t "$tree/usr/share/doc/$name/docs" docs/*.md
install -m 644 README.md CHANGELOG.md "$tree/usr/share/doc/$name/"
install -m 644 LICENSE "$tree/usr/share/doc/$name/copyright"
# Only files are listed, so unpacking leaves the owners and modes of existing folders alone.
(cd "$tree" && find . -type f -print0 | sort -z | tar -cz --owner=0 --group=0 --null -T -) >"$output.tar.gz"

glibc=$(objdump -T "$library" | grep -o 'GLIBC_[0-9.]*' | sort -V | tail -n 1)
install -D -m 644 /dev/stdin "$tree/DEBIAN/control" <<CONTROL
Package: $name
Version: $(version)
Architecture: $architecture
Maintainer: ${DEBEMAIL:-The pg_selectivity project}
Depends: postgresql-$major (>= $major.$minor), libc6 (>= ${glibc#GLIBC_}), libgcc-s1
Section: database
Priority: optional
Description: selectivity estimators for PostgreSQL that explain themselves
CONTROL
dpkg-deb --root-owner-group --build "$tree" "$output.deb" >/dev/null
say "wrote $output.deb and $output.tar.gz"
