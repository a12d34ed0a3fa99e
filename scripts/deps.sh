#!/usr/bin/env bash
# Usage: deps.sh PG_CONFIG
# Installs the Debian packages that building and packaging for that installation lack.
# shellcheck source=scripts/needs.sh
source "$(dirname "$0")/needs.sh"

look() {
    lacking=() lacking_packages=()
    look_for_build_needs "$1"
    look_for_package_needs
}
look "$1"
if ((${#lacking_packages[@]})); then
    need_packages "${lacking_packages[@]}"
    look "$1"
fi
stop_if_lacking "$1"
say "nothing is missing"
