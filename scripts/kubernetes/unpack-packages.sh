#!/usr/bin/env bash
# Unpacks Debian packages into a folder. Installing them would start their daemons, or replace the
# machine's own container runtime.
#
# Usage: unpack-packages.sh OUTPUT_DIR PACKAGE...
set -euo pipefail

output=$1
shift
mkdir -p "$output/unpacked"
exec 9>"$output/lock"
flock 9
download=$(mktemp -d)
trap 'rm -rf "$download"' EXIT

for package in "$@"; do
  [ -f "$output/unpacked/$package" ] && continue
  (cd "$download" && apt-get -qq -o "APT::Sandbox::User=$(id -un)" download "$package")
  dpkg-deb --extract "$download/${package}_"*.deb "$output"
  touch "$output/unpacked/$package"
done
