# The operator's targets. docs/kubernetes.md describes them.

.PHONY: kubernetes-test-tools cluster-tools python-tools lint-kubernetes crds staged images package e2e

VERSION := $(shell sed -n 's/^version = "\(.*\)"$$/\1/p' Cargo.toml)
# The Debian 12 image to build on. Empty makes one with debootstrap, so that nothing is pulled.
BASE_IMAGE ?=
# What goes before the images' names in `make e2e`, for a cluster that pulls them from a registry.
E2E_IMAGE_PREFIX ?=

KUBERNETES_SCRIPTS := scripts/kubernetes
STAGE := $(CACHE)/stage
VENV := $(CACHE)/venv
HELM ?= $(or $(shell command -v helm),'$(VENV)/bin/python' '$(CURDIR)/$(KUBERNETES_SCRIPTS)/helm.py')
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo)

kubernetes-test-tools:
	@scripts/install-packages.sh dpkg-dev golang-go
	@$(KUBERNETES_SCRIPTS)/unpack-packages.sh '$(CACHE)/debian' etcd-server
	@$(KUBERNETES_SCRIPTS)/build-components.sh '$(CACHE)/kubernetes' kube-apiserver kubectl

cluster-tools: kubernetes-test-tools
	@scripts/install-packages.sh conntrack dnsmasq-base iproute2 iptables libseccomp2
	@$(KUBERNETES_SCRIPTS)/unpack-packages.sh '$(CACHE)/debian' \
	  busybox-static containerd containernetworking-plugins runc
	@$(KUBERNETES_SCRIPTS)/build-components.sh '$(CACHE)/kubernetes' \
	  kube-controller-manager kube-proxy kube-scheduler kubelet

python-tools:
	@scripts/install-packages.sh python3-venv
	@cmp -s $(KUBERNETES_SCRIPTS)/requirements.txt '$(VENV)/requirements.txt' || { \
	  python3 -m venv '$(VENV)' && \
	  '$(VENV)/bin/pip' install --quiet --disable-pip-version-check -r $(KUBERNETES_SCRIPTS)/requirements.txt && \
	  cp $(KUBERNETES_SCRIPTS)/requirements.txt '$(VENV)/'; }

lint-kubernetes: python-tools
	'$(VENV)/bin/ruff' format --no-cache --line-length 110 --check $(KUBERNETES_SCRIPTS)
	'$(VENV)/bin/ruff' check --no-cache $(KUBERNETES_SCRIPTS)
	'$(VENV)/bin/mypy' --strict --cache-dir '$(CACHE)/mypy' $(KUBERNETES_SCRIPTS)
	$(HELM) lint --strict charts/tailrace
	$(HELM) lint --strict charts/tailrace \
	  --set 'watchNamespace=a,operator.image.pullSecrets={b},worker.image.pullSecrets={c}'
	@test "$$(grep -cxE '(version|appVersion): $(VERSION)' charts/tailrace/Chart.yaml)" = 2 || \
	  { echo 'Set version and appVersion in charts/tailrace/Chart.yaml to $(VERSION), as in Cargo.toml.' >&2; exit 1; }

crds: build
	'$(BIN)/tailrace-operator' crds crds

# What the images and the tarball hold.
staged:
	rm -rf '$(STAGE)'
	$(MAKE) --no-print-directory install PREFIX='$(STAGE)' DESTDIR= CACHE='$(CACHE)'
	install -s '$(BIN)/tailrace-operator' '$(STAGE)/bin/'

images: staged
	@scripts/install-packages.sh buildah debootstrap
	$(KUBERNETES_SCRIPTS)/build-images.sh '$(CACHE)/images' '$(BASE_IMAGE)' '$(STAGE)' dist $(VERSION) operator worker

package: staged python-tools
	mkdir -p dist
	tar -czf dist/tailrace-$(VERSION)-linux-$$(uname -m).tar.gz --owner=0 --group=0 \
	  --transform 's,^,tailrace-$(VERSION)/,' LICENSE -C '$(STAGE)' bin lib
	$(HELM) package charts/tailrace --destination dist

SCENARIO = '$(BIN)/tailrace-cluster' scenario --chart charts/tailrace --tag $(VERSION)

ifdef E2E_KUBECONFIG
e2e: images python-tools
	$(SCENARIO) --kubeconfig '$(E2E_KUBECONFIG)' --image-prefix '$(E2E_IMAGE_PREFIX)' -- $(HELM)
else
e2e: cluster-tools images python-tools
	$(AS_ROOT) env TAILRACE_CACHE='$(CACHE)' '$(BIN)/tailrace-cluster' run --logs '$(CACHE)/cluster-logs' \
	  --image dist/tailrace-operator.tar --image dist/tailrace-worker.tar -- \
	  $(SCENARIO) --all-namespaces -- $(HELM)
endif
