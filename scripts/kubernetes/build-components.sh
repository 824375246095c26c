#!/usr/bin/env bash
# Builds Kubernetes' programs from Debian's source package, which vendors all that they need.
#
# Usage: build-components.sh OUTPUT_DIR COMPONENT...    (the programs land in OUTPUT_DIR/bin)
set -euo pipefail

output=$1
shift
mkdir -p "$output/bin"
exec 9>"$output/lock"
flock 9

missing=()
for component in "$@"; do
  [ -x "$output/bin/$component" ] || missing+=("./cmd/$component")
done
[ ${#missing[@]} -eq 0 ] && exit 0

export GOPATH=$output/go GOCACHE=$output/go-cache GO111MODULE=off CGO_ENABLED=0 GOFLAGS=
tree=$GOPATH/src/k8s.io/kubernetes
tags=providerless,dockerless

# Apt gets a state of its own, so that the machine's sources stay as they are.
fetch_source() {
  local apt=$output/apt
  rm -rf "$apt" "$GOPATH"
  mkdir -p "$apt/lists/partial" "$apt/download" "$(dirname "$tree")"
  "$(dirname "$0")/debian-archive.sh" | sed 's/^/deb-src /; s/$/ main/' >"$apt/sources.list"
  local options=(-qq -o "Dir::Etc::SourceList=$apt/sources.list" -o Dir::Etc::SourceParts=/dev/null
    -o "Dir::State::Lists=$apt/lists" -o "Dir::Cache=$apt" -o "APT::Sandbox::User=$(id -un)")
  apt-get "${options[@]}" update
  (cd "$apt/download" && apt-get "${options[@]}" source --download-only kubernetes)
  dpkg-source --no-check -x "$apt"/download/*.dsc "$tree" >/dev/null
  rm -rf "$apt"
}

# The vendored reflect2 calls into Go's runtime as it was before Go 1.18, and crashes on iterating a map.
# Since then the caller allocates the iterator: eight pointers and four words.
fix_map_iteration() {
  local folder=vendor/github.com/modern-go/reflect2
  [ -f $folder/map_iterator.go ] && return
  sed -i -e 's|linkname mapiterinit |linkname startIteration |' \
    -e 's|^func mapiterinit(.*|func startIteration(rtype, m unsafe.Pointer, iterator *hiter)|' \
    -e 's|// rest fields are ignored|pointers [6]unsafe.Pointer; words [4]uintptr|' $folder/unsafe_link.go
  cat >$folder/map_iterator.go <<'GO'
package reflect2

import "unsafe"

func mapiterinit(rtype, m unsafe.Pointer) *hiter {
	iterator := new(hiter)
	startIteration(rtype, m, iterator)
	return iterator
}
GO
}

generate_openapi() {
  local inputs
  inputs=$(grep -rl --include='*.go' '+k8s:openapi-gen=' cmd pkg staging/src |
    xargs -n1 dirname | sort -u | grep -Ev 'code-generator|sample-apiserver' |
    sed 's|^staging/src|vendor|; s|^|k8s.io/kubernetes/|' | paste -sd,)
  go build -o "$output/openapi-gen" ./vendor/k8s.io/kube-openapi/cmd/openapi-gen
  "$output/openapi-gen" --input-dirs "$inputs" --output-package k8s.io/kubernetes/pkg/generated/openapi \
    --output-file-base zz_generated.openapi --go-header-file /dev/null --report-filename /dev/null
  rm "$output/openapi-gen"
}

echo "Building ${missing[*]##*/} into $output. This happens once, and takes a few minutes."
if [ ! -f "$output/fetched" ]; then
  fetch_source
  touch "$output/fetched"
fi
cd "$tree"
fix_map_iteration
[ -s pkg/generated/openapi/zz_generated.openapi.go ] || generate_openapi

# Debian's version may read 1.20.5+really1.20.2.
version=$(dpkg-parsechangelog -S Version | grep -Eo '[0-9]+\.[0-9]+\.[0-9]+' | tail -n 1)
IFS=. read -r major minor _ <<<"$version"
flags="-s -w"
for package in k8s.io/kubernetes/vendor/k8s.io/{component-base,client-go/pkg}/version; do
  flags+=" -X $package.gitVersion=v$version -X $package.gitMajor=$major -X $package.gitMinor=$minor"
done
rm -rf "$output/staged"
go build -tags "$tags" -ldflags "$flags" -o "$output/staged/" "${missing[@]}"
mv "$output"/staged/* "$output/bin/"
rmdir "$output/staged"
