#!/usr/bin/env bash
# Installs those of the given Debian or Ubuntu packages that are missing, and starts none of their daemons.
# On other systems it lists them, and lets the build try.
#
# Usage: install-packages.sh PACKAGE...
set -euo pipefail

fail() {
  printf '%s\nFix: %s\n' "$1" "$2" >&2
  exit 1
}

command -v cargo >/dev/null ||
  fail "Tailrace is built with Rust, and cargo is not on the PATH." \
    "Install Rust 1.95 or later from https://rustup.rs, then open a new shell."

if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
  echo "This is not Debian or Ubuntu. Install your system's equivalents of: $*" >&2
  exit 0
fi

missing=()
for package in "$@"; do
  [[ $(dpkg-query --show --showformat '${db:Status-Status} ' "$package" 2>/dev/null) == installed* ]] ||
    missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=()
if [ "$(id -u)" != 0 ]; then
  command -v sudo >/dev/null ||
    fail "Packages are missing, and there is no sudo to install them with." \
      "As root, run: apt-get install ${missing[*]}"
  as_root=(sudo)
fi

echo "Installing ${missing[*]}"
# One broken source must not stop packages that come from another.
"${as_root[@]}" apt-get update -qq || echo "apt-get update failed. Going on with the lists at hand." >&2

for package in "${missing[@]}"; do
  [[ $package != postgresql-* || $(LC_ALL=C apt-cache policy "$package") == *"Candidate: "[0-9]* ]] ||
    fail "This release of the system has no package $package." \
      "Add PostgreSQL's own repository, as https://wiki.postgresql.org/wiki/Apt describes."
done

# Packages ask this program before they start a daemon, and 101 means no. An existing policy stands.
policy=/usr/sbin/policy-rc.d
if [ ! -e "$policy" ]; then
  trap '"${as_root[@]}" rm -f "$policy"' EXIT
  printf '#!/bin/sh\nexit 101\n' | "${as_root[@]}" install -m 755 /dev/stdin "$policy"
fi
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
  apt-get install -y -qq --no-install-recommends -o DPkg::Lock::Timeout=300 "${missing[@]}" </dev/null
