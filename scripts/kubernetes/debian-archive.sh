#!/usr/bin/env bash
# Prints "URI SUITE" of the Debian archive that this machine installs from.
set -euo pipefail

suite=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
# shellcheck disable=SC2016 # apt fills in the fields
uri=$(apt-get indextargets --format '$(REPO_URI)' 'Identifier: Packages' 'Origin: Debian' "Codename: $suite" | sed -n 1p)
if [ -z "$uri" ]; then
  echo "error: apt knows no Debian archive for $suite" >&2
  echo "Fix: run apt-get update, on Debian 12." >&2
  exit 1
fi
echo "$uri $suite"
