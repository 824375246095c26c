#!/usr/bin/env bash
# Builds PostgreSQL with its assertions and memory checks, once, from the system's source package. The system's
# own apt sources and lists stay as they are.
#
# Usage: build-asserting-postgres.sh MAJOR PREFIX
set -euo pipefail

major=$1
prefix=$2
options=(--enable-cassert --with-icu --with-libxml --with-ssl=openssl --without-readline
  --with-system-tzdata=/usr/share/zoneinfo 'CFLAGS=-O1')

mkdir -p "$prefix"
exec 9>"$prefix.lock"
flock 9
# Written last, so that an interrupted build is begun again.
stamp=$prefix/installed
[ -f "$stamp" ] && [ "$(cat "$stamp")" = "${options[*]}" ] && exit 0

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# apt downloads as a user of its own.
chmod 755 "$work"
cd "$work"
mkdir -p sources lists/partial source
shopt -s nullglob
for file in /etc/apt/sources.lis[t] /etc/apt/sources.list.d/*.{list,sources}; do
  sed -E '/^deb-src[[:space:]]/d; s/^deb([[:space:]])/deb-src\1/; s/^Types:.*/Types: deb-src/' "$file" \
    >"sources/${file##*/}"
done
apt=(apt-get -qq -o Dir::Etc::SourceList=/dev/null -o "Dir::Etc::SourceParts=$work/sources"
  -o "Dir::State::Lists=$work/lists" -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=)
# Some repositories have no source packages.
"${apt[@]}" update || true
if ! "${apt[@]}" source --download-only --only-source "postgresql-$major"; then
  echo "apt has no source package postgresql-$major." >&2
  echo "Fix: Leave out PG, or add PostgreSQL's own repository, as https://wiki.postgresql.org/wiki/Apt describes." >&2
  exit 1
fi

echo "Building PostgreSQL $major with assertions into $prefix. This happens once, and takes a few minutes."
# Debian's patches are left out, since they fix the folders.
tar -xf postgresql-*.orig.tar.{bz[2],g[z],x[z]} -C source --strip-components 1
cd source
# PostgreSQL generates its headers only when its own make is the outermost.
unset MAKEFLAGS MAKELEVEL
./configure --quiet --prefix="$prefix" "${options[@]}"
make --silent --jobs "${JOBS:-$(nproc)}" world-bin
rm -rf "${prefix:?}"
make --silent install-world-bin
echo "${options[*]}" >"$stamp"
