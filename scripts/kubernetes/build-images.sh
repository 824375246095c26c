#!/usr/bin/env bash
# Builds targets of the Containerfile as tailrace-TARGET:TAG, and saves each as OUTPUT_DIR/tailrace-TARGET.tar.
# It needs no daemon and pulls nothing: with BASE_IMAGE empty, the base is made by debootstrap.
#
# Usage: build-images.sh CACHE_DIR BASE_IMAGE PG_MAJOR CONTEXT_DIR OUTPUT_DIR TARGET:TAG...
set -euo pipefail

if [ "$(id -u)" != 0 ]; then
  mkdir -p "$5"
  exec sudo "$0" "$@"
fi
cache=$1 base=$2 major=$3 context=$4 output=$5
shift 5
scripts=$(dirname "$0")
mkdir -p "$cache" "$output"
exec 9>"$cache/lock"
flock 9

buildah() {
  command buildah --root "$cache/storage" --runroot "$cache/run" --storage-driver vfs "$@"
}

bootstrap_base() {
  local archive container
  echo "Making a Debian base image in $cache. This happens once."
  archive=$("$scripts/debian-archive.sh")
  container=$(buildah from scratch)
  local root
  root=$(buildah mount "$container")
  # Its own mount namespace, so that a failure leaves no /proc mounted in the cache.
  unshare --mount debootstrap --variant=minbase "${archive#* }" "$root" "${archive% *}" >"$cache/debootstrap.log"
  rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/* "$root"/etc/{hostname,resolv.conf}
  printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d"
  chmod +x "$root/usr/sbin/policy-rc.d"
  buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
  buildah commit --quiet --rm "$container" "$base" >/dev/null
}

if [ -z "$base" ]; then
  base=localhost/tailrace-base
  buildah inspect --type image "$base" >/dev/null 2>&1 || bootstrap_base
fi

for tagged in "$@"; do
  target=${tagged%%:*}
  image=tailrace-$tagged
  archive=$output/tailrace-$target.tar
  buildah build --isolation chroot --layers --file "$scripts/../../Containerfile" \
    --build-arg "BASE_IMAGE=$base" --build-arg "PG=$major" --target "$target" --tag "$image" "$context"
  rm -f "$archive"
  buildah push --quiet "$image" "docker-archive:$archive:$image"
  chown --reference="$output" "$archive"
done
# Each layer is a whole copy under vfs, so those of earlier builds must go.
buildah rmi --prune >/dev/null
