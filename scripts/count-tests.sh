#!/usr/bin/env bash
# Runs `cargo test`, and ends with the totals of all its test binaries.
#
# Usage: count-tests.sh cargo test ARGUMENT...
set -uo pipefail

log=$(mktemp)
trap 'rm -f "$log"' EXIT
"$@" 2>&1 | tee "$log"
status=$?

# A binary that crashes, or does not build, prints no result. It counts as one failure.
awk -v status="$status" '
  /^test result: / { passed += $4; failed += $6 }
  END {
    if (status != 0 && failed == 0) failed = 1
    printf "%d passed, %d failed\n", passed, failed
    exit (failed > 0 || passed == 0)
  }' "$log"
