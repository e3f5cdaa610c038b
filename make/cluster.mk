# The chart on a cluster with a kubelet: the tests' own node, or a throwaway cluster that is named.
.PHONY: test-cluster test-kind cluster-lint

# A context of your kubeconfig, such as kind-kind. Only the command line sets it.
CONTEXT :=
# Some of tests/cluster, such as "upgrade gitops". Empty: all.
ONLY :=

test-cluster: build
	tests/tools/install.sh image-packages nats control-plane jaeger released on-call $(if $(CONTEXT),,node)
	$(if $(CONTEXT),CONTEXT="$(CONTEXT)",tests/node/with-node.sh) tests/cluster/run.sh $(ONLY)

# Makes a kind cluster for the tests, with a kubeconfig of its own, and deletes it after.
test-kind:
	tests/tools/install.sh kind
	export KUBECONFIG=$$(mktemp) name=tidegate-$$$$ && \
	trap 'kind delete cluster --name $$name; rm -f $$KUBECONFIG' EXIT && \
	kind create cluster --name $$name --wait 5m && \
	$(MAKE) test-cluster CONTEXT=kind-$$name

cluster-lint: client/node_modules/.package-lock.json
	tests/tools/install.sh linters
	$(NODE_TOOLS)/eslint -c client/eslint.config.js --max-warnings 0 tests/cluster
	$(NODE_TOOLS)/prettier --config client/.prettierrc.json --check 'tests/cluster/**/*.js'
	git ls-files -z '*.sh' .ci/run | xargs -0 shellcheck
	actionlint
