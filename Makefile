# docs/development.md describes the targets and the cache.

.DEFAULT_GOAL := help
.NOTPARALLEL:
.PHONY: help setup build install run lint test bench

PREFIX ?= /usr/local
PG_BIN ?= /usr/lib/postgresql/15/bin
CACHE ?= $(or $(TAILRACE_CACHE),$(or $(XDG_CACHE_HOME),$(HOME)/.cache)/tailrace)
BIN := $(CACHE)/target/release
RUFF := $(CACHE)/conda/ruff/bin/ruff

PACKAGES := build-essential clang libclang-dev postgresql-15 postgresql-server-dev-15
TEST_PACKAGES := default-jdk-headless libpostgresql-jdbc-java \
  python3-django python3-psycopg python3-psycopg2 python3-sqlalchemy
ROCKSDB_VERSION := $(shell sed -n '/^name = "librocksdb-sys"$$/{n;s/^version = "\(.*\)"$$/\1/p;}' Cargo.lock)

export TAILRACE_CACHE := $(CACHE)
export CARGO_TARGET_DIR := $(CACHE)/target
export ROCKSDB_LIB_DIR := $(CACHE)/rocksdb-$(ROCKSDB_VERSION)
export ROCKSDB_STATIC := 1
export PGRX_PG_CONFIG_PATH := $(PG_BIN)/pg_config

# One profile and one set of packages give one set of features, so that dependencies compile once.
CARGO_FLAGS := --release --workspace --locked

# SOURCE holds a password. It is never expanded, and only `run` hands it on.
unexport SOURCE
MAKEOVERRIDES :=

include kubernetes.mk

help:
	@echo 'make run       start a sample primary and a replica of it; SOURCE=uri follows a real primary'
	@echo 'make test      format, lint, unit and black-box tests; ONLY=text runs the tests so named'
	@echo 'make bench     benchmarks, each beside its peer; ONLY=name runs one'
	@echo 'make build     build everything into $(BIN)'
	@echo 'make install   install tailrace, its extension and the kubectl plugin under PREFIX ($(PREFIX))'
	@echo 'make e2e       images, chart and pods on a test cluster, or on E2E_KUBECONFIG; ONLY=a,b runs those steps'
	@echo 'make images    OCI images'
	@echo 'make crds      generate crds/ and docs/reference.md from the Rust types'
	@echo 'make package   a tarball and the packaged chart'

setup:
	@scripts/install-packages.sh $(PACKAGES)
	@test -x "$$PGRX_PG_CONFIG_PATH" || \
	  { echo "There is no $$PGRX_PG_CONFIG_PATH. Set PG_BIN to the folder of PostgreSQL 15's programs." >&2; exit 1; }
	@scripts/build-rocksdb.sh '$(ROCKSDB_VERSION)' "$$ROCKSDB_LIB_DIR"
	@scripts/claim-target-dir.sh

# Asking for examples brings in the dev-dependencies' features, as `cargo test` does, but builds no test.
build: setup
	cargo build $(CARGO_FLAGS) --lib --bins --examples
	PG_BIN='$(PG_BIN)' '$(BIN)/tailrace' prepare 15

install: build
	install -Ds '$(BIN)/tailrace' '$(DESTDIR)$(PREFIX)/bin/tailrace'
	install -Ds '$(BIN)/kubectl-tailrace' '$(DESTDIR)$(PREFIX)/bin/kubectl-tailrace'
	install -Ds -m 644 '$(BIN)/libtailrace_extension.so' '$(DESTDIR)$(PREFIX)/lib/tailrace/pg15/tailrace.so'
	install -D -m 644 '$(BIN)/libtailrace_extension.cluster' '$(DESTDIR)$(PREFIX)/lib/tailrace/pg15/tailrace.cluster'

run: export TAILRACE_SOURCE := $(value SOURCE)
run:
	@env -u TAILRACE_SOURCE $(MAKE) --no-print-directory build
	@exec '$(BIN)/tailrace-demo' $(if $(DATA_DIR),--data-dir '$(DATA_DIR)')

lint: setup lint-kubernetes
	@scripts/install-packages.sh shellcheck
	@scripts/fetch-programs.sh ruff
	cargo fmt --all --check
	find .ci scripts e2e -type f \( -name '*.sh' -o -path .ci/run \) -exec shellcheck -x {} +
	'$(RUFF)' format --no-cache --line-length 110 --check e2e
	'$(RUFF)' check --no-cache e2e
	cargo clippy $(CARGO_FLAGS) --all-targets -- -D warnings

test: setup kubernetes-test-tools $(if $(ONLY),,lint) build
	@scripts/install-packages.sh $(TEST_PACKAGES)
	@scripts/fetch-programs.sh node postgres-17
	@scripts/count-tests.sh cargo test $(CARGO_FLAGS) --no-fail-fast $(ONLY)

bench: build $(if $(filter operator,$(or $(ONLY),operator)),kubernetes-test-tools)
	@scripts/install-packages.sh pgbouncer sysbench
	@exec '$(BIN)/tailrace-bench' --charts docs $(ONLY)
