#!/usr/bin/env bash
# Builds librocksdb.a once, outside the checkout. Cargo would repeat this
# half-hour compile for each profile and for many feature changes.
#
# Usage: build-rocksdb.sh LIBROCKSDB_SYS_VERSION OUTPUT_DIR
set -euo pipefail

version=$1
output=$2
mkdir -p "$output"
exec 9>"$output/lock"
flock 9
[ -f "$output/librocksdb.a" ] && exit 0

echo "Building RocksDB into $output. This happens once, and takes about 20 minutes on two cores."
crate=$output/build
mkdir -p "$crate/src"
touch "$crate/src/lib.rs"
cat >"$crate/Cargo.toml" <<EOF
[package]
name = "rocksdb-cache"
edition = "2024"

[dependencies]
librocksdb-sys = { version = "=${version%%+*}", default-features = false, features = ["bindgen-runtime"] }

[profile.release]
opt-level = 2

[workspace]
EOF
env -u ROCKSDB_LIB_DIR -u ROCKSDB_STATIC CARGO_TARGET_DIR="$crate/target" \
  cargo build --release --quiet --manifest-path "$crate/Cargo.toml"
mv "$crate"/target/release/build/librocksdb-sys-*/out/librocksdb.a "$output/librocksdb.a"
rm -rf "$crate"
