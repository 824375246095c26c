# The operator's targets. docs/development.md describes them.

.PHONY: kubernetes-test-tools cluster-tools lint-kubernetes crds staged images package e2e

VERSION := $(shell sed -n 's/^version = "\(.*\)"$$/\1/p' Cargo.toml)
# The Debian 12 image to build on. Empty makes one with debootstrap, so that nothing is pulled.
BASE_IMAGE ?=
# What goes before the images' names in `make e2e`, for a cluster that pulls them from a registry.
E2E_IMAGE_PREFIX ?=
# The second tag of both images, which `make e2e` upgrades to.
E2E_UPGRADE_TAG ?= $(VERSION)-next
# The test cluster's version: current or oldest.
E2E_KUBERNETES ?= current

KUBERNETES_SCRIPTS := scripts/kubernetes
STAGE := $(CACHE)/stage
HELM := $(CACHE)/conda/helm/bin/helm
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo)

kubernetes-test-tools:
	@scripts/fetch-programs.sh helm kubernetes kubernetes-oldest
	@$(KUBERNETES_SCRIPTS)/unpack-packages.sh '$(CACHE)/debian' etcd-server prometheus

cluster-tools: kubernetes-test-tools
	@scripts/install-packages.sh conntrack dnsmasq-base iproute2 iptables libseccomp2
	@$(KUBERNETES_SCRIPTS)/unpack-packages.sh '$(CACHE)/debian' \
	  busybox-static containerd containernetworking-plugins runc

lint-kubernetes:
	@scripts/fetch-programs.sh helm
	'$(HELM)' lint --strict charts/tailrace
	'$(HELM)' lint --strict charts/tailrace --values $(KUBERNETES_SCRIPTS)/every-option.yaml
	'$(HELM)' lint --strict charts/tailrace --values $(KUBERNETES_SCRIPTS)/every-option.yaml --set watchNamespace=shop
	@test "$$(grep -cxE '(version|appVersion): $(VERSION)' charts/tailrace/Chart.yaml)" = 2 || \
	  { echo 'Set version and appVersion in charts/tailrace/Chart.yaml to $(VERSION), as in Cargo.toml.' >&2; exit 1; }

crds: build
	'$(BIN)/tailrace-operator' crds crds
	'$(BIN)/tailrace-operator' reference docs/reference.md

# What the images and the tarball hold.
staged:
	rm -rf '$(STAGE)'
	$(MAKE) --no-print-directory install PREFIX='$(STAGE)' DESTDIR= PG=$(PG) CACHE='$(CACHE)'
	install -s '$(BIN)/tailrace-operator' '$(STAGE)/bin/'

images: staged
	@scripts/install-packages.sh buildah debootstrap
	$(KUBERNETES_SCRIPTS)/build-images.sh '$(CACHE)/images' '$(BASE_IMAGE)' $(PG) '$(STAGE)' dist \
	  operator:$(VERSION) worker:$(VERSION)-pg$(PG)

package: staged
	mkdir -p dist
	tar -czf dist/tailrace-$(VERSION)-pg$(PG)-linux-$$(uname -m).tar.gz --owner=0 --group=0 \
	  --transform 's,^,tailrace-$(VERSION)/,' LICENSE -C '$(STAGE)' bin lib share
	@command -v helm >/dev/null || scripts/fetch-programs.sh helm
	PATH="$$PATH:$(dir $(HELM))" helm package charts/tailrace --destination dist

SCENARIO = '$(BIN)/tailrace-cluster' scenario --chart dist/tailrace-$(VERSION).tgz --tag $(VERSION) \
  --upgrade-tag '$(E2E_UPGRADE_TAG)' $(if $(ONLY),--only '$(ONLY)')

ifdef E2E_KUBECONFIG
e2e: images package
	@scripts/fetch-programs.sh helm
	$(SCENARIO) --kubeconfig '$(E2E_KUBECONFIG)' --image-prefix '$(E2E_IMAGE_PREFIX)'
else
e2e: cluster-tools images package
	$(AS_ROOT) env TAILRACE_CACHE='$(CACHE)' PG_BIN='$(PG_BIN)' '$(BIN)/tailrace-cluster' run --logs '$(CACHE)/cluster-logs' \
	  --kubernetes '$(E2E_KUBERNETES)' --image dist/tailrace-operator.tar --image dist/tailrace-worker.tar \
	  --alias tailrace-operator:$(VERSION) 'tailrace-operator:$(E2E_UPGRADE_TAG)' \
	  --alias tailrace-worker:$(VERSION)-pg$(PG) 'tailrace-worker:$(E2E_UPGRADE_TAG)-pg$(PG)' \
	  -- $(SCENARIO) --all-namespaces
endif
