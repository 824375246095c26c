#!/usr/bin/env bash
# Runs every test with "fuzz" in its name for a time, all at once, each from a random seed.
#
# Usage: fuzz.sh SECONDS CARGO_FLAG...
set -euo pipefail

export TAILRACE_FUZZ_SECONDS=$1
shift
programs=$(cargo test "$@" --lib --no-run --message-format json | sed -n 's/.*"test":true},"features.*"executable":"\([^"]*\)".*/\1/p')
children=()
trap 'kill "${children[@]}" 2>/dev/null || true' EXIT
while read -r program; do
  [[ $("$program" --list fuzz) == *': test'* ]] || continue
  "$program" fuzz --show-output --test-threads 8 &
  children+=($!)
done <<<"$programs"

status=$((${#children[@]} == 0))
for child in "${children[@]}"; do
  wait "$child" || status=1
done
exit "$status"
