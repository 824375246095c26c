#!/usr/bin/env bash
# Checkouts share one target folder, and Cargo judges their sources by modification time alone: it would
# take what another checkout built for this one's. So when the checkout changes, our own crates are
# built anew. Dependencies stay.
set -euo pipefail

owner=$TAILRACE_CACHE/checkout
here=$(pwd -P)
if [ -f "$owner" ] && [ "$(cat "$owner")" != "$here" ]; then
  cargo clean --release --workspace --locked --quiet
fi
echo "$here" >"$owner"
