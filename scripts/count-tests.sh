#!/usr/bin/env bash
# Runs `cargo test`, and ends with the totals of all its test binaries.
#
# Usage: count-tests.sh cargo test ARGUMENT...
set -uo pipefail

log=$(mktemp)
trap 'rm -f "$log"' EXIT
"$@" 2>&1 | tee "$log"
status=$?

# The failures are repeated here, where the end of a long log has them.
sed -n '/^failures:$/,/^test result: /p' "$log" | cut -c 1-400 | grep -A 12 -E '^---- .* stdout ----$|^Error: |panicked at' | tail -n 150

# A binary that crashes, or does not build, prints no result. It counts as one failure.
# A test that does not apply to this PostgreSQL says so and returns, which Cargo takes for a pass.
awk -v status="$status" '
  /^test result: / { passed += $4; failed += $6 }
  /not applicable: / { passed -= 1; inapplicable += 1 }
  END {
    if (status != 0 && failed == 0) failed = 1
    printf "%d passed, %d failed%s\n", passed, failed, inapplicable ? ", " inapplicable " not applicable" : ""
    exit (failed > 0 || passed + inapplicable == 0)
  }' "$log"
