#!/usr/bin/env bash
# Installs test programs that Debian lacks from conda-forge, into conda/NAME in the cache. PostgreSQL and
# RocksDB, which other users' processes load, go into $TAILRACE_SERVERS/NAME.
#
# Usage: fetch-programs.sh NAME...
set -euo pipefail

declare -A pinned=(
  [actionlint]='actionlint==1.7.12'
  [cargo-deny]='cargo-deny==0.19.0'
  [helm]='kubernetes-helm==3.19.0'
  [kubernetes]='kubernetes-server==1.34.3 kubernetes-client==1.34.3'
  [kubernetes-oldest]='kubernetes-server==1.20.3 kubernetes-client==1.20.3 kubernetes-node==1.20.3'
  [node]='nodejs==22.22.3'
  [postgres-13]='postgresql=13'
  [postgres-14]='postgresql==14.23'
  [postgres-15]='postgresql==15.18'
  [postgres-16]='postgresql==16.14'
  [postgres-17]='postgresql==17.10'
  [postgres-18]='postgresql==18.6'
  [rocksdb]='rocksdb=11.8.1=*_default'
  [ruff]='ruff==0.16.9'
)

# Debian's build of this library cannot be installed beside another Node.js.
declare -A from_npm=([node]='pg@8.23.1')

root=$TAILRACE_CACHE/conda
mkdir -p "$root"
exec 9>"$root/lock"
flock 9
export MAMBA_ROOT_PREFIX=$root/micromamba CONDA_PKGS_DIRS=$root/packages

for name in "$@"; do
  read -ra packages <<<"${pinned[$name]}"
  wanted="${packages[*]}${from_npm[$name]:+ ${from_npm[$name]}}"
  prefix=$root/$name
  [[ $name != postgres-* && $name != rocksdb ]] || prefix=$TAILRACE_SERVERS/$name
  # Written last, so that an interrupted installation is begun again.
  stamp=$prefix/installed
  [ -f "$stamp" ] && [ "$(cat "$stamp")" = "$wanted" ] && continue

  if ! command -v micromamba >/dev/null; then
    echo "This needs ${packages[*]} from conda-forge, and micromamba is not on the PATH." >&2
    echo 'Fix: Install micromamba, as "Micromamba Installation" in the Mamba manual describes. It is one file.' >&2
    exit 1
  fi
  echo "Fetching ${packages[*]} into $prefix"
  rm -f "$stamp"
  rm -rf "${prefix:?}"
  micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "${packages[@]}"

  [ -z "${from_npm[$name]:-}" ] || PATH=$prefix/bin:$PATH npm install --global --prefix "$prefix" \
    --cache "$root/npm" --ignore-scripts --no-audit --no-fund --loglevel error "${from_npm[$name]}"
  # These builds' headers ask for a file that glibc has since merged into locale.h.
  [[ $name != postgres-* ]] || echo '#include <locale.h>' >"$prefix/include/server/xlocale.h"
  echo "$wanted" >"$stamp"
done
