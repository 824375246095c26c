name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: PostgreSQL ${{ matrix.pg }}
    runs-on: ubuntu-24.04
    # The programs are linked against the C library of the images' Debian release.
    container:
      image: rust:1.95-bookworm
      options: --init --privileged
    timeout-minutes: 150
    strategy:
      fail-fast: false
      matrix:
        pg: [14, 15, 16, 17, 18]
    env:
      PG: ${{ matrix.pg }}
      TAILRACE_CACHE: /var/tmp/tailrace
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
          micromamba-binary-path: /usr/local/bin/micromamba
      - uses: actions/cache@v4
        with:
          path: |
            /var/tmp/tailrace/rocksdb-*
            /var/tmp/tailrace/target
          key: pg${{ matrix.pg }}-${{ hashFiles('Cargo.lock') }}
          restore-keys: pg${{ matrix.pg }}-
      - run: rustup component add clippy rustfmt
      - run: make test
      - if: startsWith(github.ref, 'refs/tags/')
        run: |
          make package images
          test -f "dist/tailrace-${GITHUB_REF_NAME#v}.tgz" || { echo "The tag is not Cargo.toml's version."; exit 1; }
      - if: startsWith(github.ref, 'refs/tags/')
        uses: actions/upload-artifact@v4
        with:
          name: tailrace-pg${{ matrix.pg }}
          path: dist/
