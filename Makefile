# docs/development.md describes the targets and the cache.

.DEFAULT_GOAL := help
.NOTPARALLEL:
.PHONY: help setup build install run lint test fuzz asserts bench

PREFIX ?= /usr/local
# Only some shells expand the tilde in PREFIX=~/.local.
override PREFIX := $(patsubst ~/%,$(HOME)/%,$(PREFIX))
SECONDS := 600
SEEDS := 0..50
CACHE ?= $(or $(TAILRACE_CACHE),$(or $(XDG_CACHE_HOME),$(HOME)/.cache)/tailrace)
BIN := $(CACHE)/target/release
RUFF := $(CACHE)/conda/ruff/bin/ruff

# PostgreSQL's major version: the one in PG_BIN, or the one that this release of Debian or Ubuntu has.
RELEASE := $(shell sed -n 's/^VERSION_CODENAME=//p' /etc/os-release 2>/dev/null)
SYSTEM_PG := $(or $(lastword $(subst =, ,$(filter $(RELEASE)=%,jammy=14 bookworm=15 noble=16 trixie=17 resolute=18))),15)
PG ?= $(if $(PG_BIN),$(shell '$(PG_BIN)/pg_config' --version | sed 's/[^0-9]*\([0-9]*\).*/\1/'),$(SYSTEM_PG))
PG := $(PG)
ifneq ($(words $(PG) $(filter 14 15 16 17 18,$(PG))),2)
$(error PostgreSQL "$(PG)" is not supported. Set PG to 14, 15, 16, 17 or 18, or PG_BIN to the folder of its programs)
endif
# Other versions are fetched. Root's servers run as another user, who may not be able to enter the cache.
export TAILRACE_SERVERS := $(if $(filter 0,$(shell id -u)),/var/cache/tailrace,$(CACHE)/conda)
FETCHED_BIN := $(TAILRACE_SERVERS)/postgres-$(PG)/bin
IS_PACKAGED := $(filter $(PG),$(SYSTEM_PG))$(wildcard /usr/lib/postgresql/$(PG)/bin/postgres)
export PG_BIN := $(or $(PG_BIN),$(if $(IS_PACKAGED),/usr/lib/postgresql/$(PG)/bin,$(FETCHED_BIN)))
EXTENSION := lib/tailrace/pg$(PG)/tailrace

PACKAGES := build-essential clang libclang-dev \
  $(if $(filter /usr/lib/postgresql/%,$(PG_BIN)),postgresql-$(PG) postgresql-server-dev-$(PG))
TEST_PACKAGES := default-jdk-headless libpostgresql-jdbc-java locales \
  python3-django python3-psycopg python3-psycopg2 python3-sqlalchemy
ASSERTS_PACKAGES := bison bzip2 flex libicu-dev libssl-dev libxml2-dev pkg-config zlib1g-dev
ROCKSDB_VERSION := $(shell sed -n '/^name = "librocksdb-sys"$$/{n;s/^version = "\(.*\)"$$/\1/p;}' Cargo.lock)

export TAILRACE_CACHE := $(CACHE)
export CARGO_TARGET_DIR := $(CACHE)/target
export PGRX_PG_CONFIG_PATH := $(PG_BIN)/pg_config

# RocksDB takes 20 minutes to compile. Checks load conda-forge's build of the same version, which only
# works from the cache, so all that is installed or measured has its own.
ROCKSDB ?= $(if $(filter test lint fuzz asserts,$(MAKECMDGOALS)),prebuilt,static)
ifeq ($(ROCKSDB),prebuilt)
export ROCKSDB_LIB_DIR := $(TAILRACE_SERVERS)/rocksdb/lib
GET_ROCKSDB := scripts/fetch-programs.sh rocksdb
else
export ROCKSDB_LIB_DIR := $(CACHE)/rocksdb-$(ROCKSDB_VERSION)
export ROCKSDB_STATIC := 1
GET_ROCKSDB := scripts/build-rocksdb.sh '$(ROCKSDB_VERSION)' '$(ROCKSDB_LIB_DIR)'
endif

# One profile and one set of packages give one set of features, so that dependencies compile once.
CARGO_FLAGS := --release --workspace --locked --no-default-features --features tailrace-extension/pg$(PG)

# SOURCE holds a password. It is never expanded, and only `run` hands it on.
unexport SOURCE
MAKEOVERRIDES :=

include kubernetes.mk

help:
	@echo 'make run       start a sample primary and a replica of it; SOURCE=uri follows a real primary'
	@echo 'make test      format, lint, unit and black-box tests; ONLY=text runs the tests so named'
	@echo 'make fuzz      damaged input for each parser, all at once; SECONDS=n sets how long ($(SECONDS))'
	@echo 'make asserts   the generators on a PostgreSQL with assertions; SEEDS=a..b sets their seeds ($(SEEDS))'
	@echo 'make bench     benchmarks, each beside its peer; ONLY=name runs one, and ROWS=n sizes random-keys'
	@echo 'make build     build everything into $(BIN)'
	@echo 'make install   install tailrace, its extension and the kubectl plugin under PREFIX ($(PREFIX))'
	@echo 'make e2e       images, chart and pods on a test cluster, or on E2E_KUBECONFIG; ONLY=a,b runs those steps'
	@echo 'make images    OCI images'
	@echo 'make crds      generate crds/ and docs/reference.md from the Rust types'
	@echo 'make package   a tarball and the packaged chart'
	@echo 'PG=14 to PG=18 chooses the major version of PostgreSQL for any of them ($(PG))'

setup:
	@scripts/install-packages.sh $(PACKAGES)
	@$(if $(filter $(FETCHED_BIN),$(PG_BIN)),scripts/fetch-programs.sh postgres-$(PG))
	@test -x "$$PGRX_PG_CONFIG_PATH" || \
	  { echo "There is no $$PGRX_PG_CONFIG_PATH. Set PG_BIN to the folder of PostgreSQL $(PG)'s programs." >&2; exit 1; }
	@$(GET_ROCKSDB)
	@scripts/claim-target-dir.sh

# Asking for examples brings in the dev-dependencies' features, as `cargo test` does, but builds no test.
build: setup
	cargo build $(CARGO_FLAGS) --lib --bins --examples
	install -D -m 644 '$(BIN)/libtailrace_extension.so' '$(BIN)/../$(EXTENSION).so'
	'$(BIN)/tailrace' prepare $(PG)

completions = '$(BIN)/tailrace' completions $(1) | install -D -m 644 /dev/stdin '$(DESTDIR)$(PREFIX)/share/$(2)'

install: build
	install -Ds '$(BIN)/tailrace' '$(DESTDIR)$(PREFIX)/bin/tailrace'
	install -Ds '$(BIN)/kubectl-tailrace' '$(DESTDIR)$(PREFIX)/bin/kubectl-tailrace'
	install -Ds -m 644 '$(BIN)/../$(EXTENSION).so' '$(DESTDIR)$(PREFIX)/$(EXTENSION).so'
	install -D -m 644 '$(BIN)/../$(EXTENSION).cluster' '$(DESTDIR)$(PREFIX)/$(EXTENSION).cluster'
	$(call completions,bash,bash-completion/completions/tailrace)
	$(call completions,fish,fish/vendor_completions.d/tailrace.fish)
	$(call completions,zsh,zsh/site-functions/_tailrace)
	@$(if $(filter $(FETCHED_BIN),$(PG_BIN)),echo 'Nodes need PostgreSQL $(PG). Install it or run: export PG_BIN=$(PG_BIN)')

run: export TAILRACE_SOURCE := $(value SOURCE)
run:
	@env -u TAILRACE_SOURCE $(MAKE) --no-print-directory build PG=$(PG)
	@exec '$(BIN)/tailrace-demo' $(if $(DATA_DIR),--data-dir '$(DATA_DIR)')

lint: setup lint-kubernetes
	@scripts/install-packages.sh shellcheck
	@scripts/fetch-programs.sh actionlint cargo-deny ruff
	cargo fmt --all --check
	find .ci scripts e2e -type f \( -name '*.sh' -o -path .ci/run \) -exec shellcheck -x {} +
	'$(RUFF)' format --no-cache --line-length 110 --check e2e
	'$(RUFF)' check --no-cache e2e
	'$(CACHE)/conda/actionlint/bin/actionlint' .github/workflows/*.yaml
	'$(CACHE)/conda/cargo-deny/bin/cargo-deny' --locked check --hide-inclusion-graph licenses sources
	cargo clippy $(CARGO_FLAGS) --all-targets -- -D warnings

# The tools come first, so that a missing micromamba shows before the long build. Tests spend much of their time
# waiting for a server, but with many more at once the servers stall for longer than their own timeouts.
test: export RUST_TEST_THREADS ?= $(shell echo $$((3 * $$(nproc) / 2)))
test: kubernetes-test-tools setup $(if $(ONLY),,lint) build
	@scripts/install-packages.sh $(TEST_PACKAGES)
	@scripts/fetch-programs.sh node postgres-13 postgres-17
	@scripts/count-tests.sh cargo test $(CARGO_FLAGS) --tests --no-fail-fast $(ONLY)

fuzz: setup
	@scripts/fuzz.sh '$(SECONDS)' $(CARGO_FLAGS)

# Only the servers are others. The extension is the ordinary build.
asserts: ASSERTING := $(TAILRACE_SERVERS)/postgres-$(PG)-asserts
asserts: build
	@scripts/install-packages.sh $(TEST_PACKAGES) $(ASSERTS_PACKAGES)
	@scripts/build-asserting-postgres.sh $(PG) '$(ASSERTING)'
	@PG_BIN='$(ASSERTING)/bin' TAILRACE_SEEDS='$(SEEDS)' TAILRACE_QUERY_SEEDS='$(SEEDS)' TAILRACE_PROTOCOL_SEEDS='$(SEEDS)' \
	  scripts/count-tests.sh cargo test $(CARGO_FLAGS) --test replica -- --test-threads 1 generator:: queries:: proxy::protocol::

bench: build $(if $(filter operator,$(or $(ONLY),operator)),kubernetes-test-tools)
	@scripts/install-packages.sh pgbouncer sysbench
	@exec '$(BIN)/tailrace-bench' --charts docs $(if $(ROWS),--rows '$(ROWS)') $(ONLY)
