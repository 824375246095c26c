#!/usr/bin/env bash
# Installs test programs that Debian lacks from conda-forge, into conda/NAME/bin in the cache.
#
# Usage: fetch-programs.sh NAME...
set -euo pipefail

declare -A pinned=(
  [helm]='kubernetes-helm==3.19.0'
  [kubernetes]='kubernetes-server==1.34.3 kubernetes-client==1.34.3'
  [kubernetes-oldest]='kubernetes-server==1.20.3 kubernetes-client==1.20.3 kubernetes-node==1.20.3'
  [node]='nodejs==22.22.3'
  [postgres-17]='postgresql==17.10'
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
  # Written last, so that an interrupted installation is begun again.
  stamp=$root/$name/installed
  [ -f "$stamp" ] && [ "$(cat "$stamp")" = "$wanted" ] && continue

  if ! command -v micromamba >/dev/null; then
    echo "This needs ${packages[*]} from conda-forge, and micromamba is not on the PATH." >&2
    echo 'Fix: Install micromamba, as "Micromamba Installation" in the Mamba manual describes. It is one file.' >&2
    exit 1
  fi
  echo "Fetching ${packages[*]} into $root/$name"
  rm -f "$stamp"
  rm -rf "${root:?}/$name"
  micromamba create --quiet --yes --prefix "$root/$name" --override-channels --channel conda-forge "${packages[@]}"
  # With this list, a test can install the same packages elsewhere, from the cache alone.
  micromamba env export --explicit --prefix "$root/$name" >"$root/$name/packages.txt"
  [ -z "${from_npm[$name]:-}" ] || PATH=$root/$name/bin:$PATH npm install --global --prefix "$root/$name" \
    --cache "$root/npm" --ignore-scripts --no-audit --no-fund --loglevel error "${from_npm[$name]}"
  echo "$wanted" >"$stamp"
done
