# `make run` and `make test` install what they lack. Tools go to CACHE, outside the checkout.
CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/tidegate
export CARGO_TARGET_DIR ?= $(CURDIR)/target
export PATH := $(CACHE)/bin:$(PATH):/usr/sbin

# Builds and tests each fill the machine on their own.
.NOTPARALLEL:
.PHONY: run build release tools lint test test-oldest-nats

# Serves the demo channel, or ARGS=examples/orders.yaml.
run:
	cargo run --locked --bin tidegate -- dev $(ARGS)

# Everything at once, so that the binary and the tests share one build of the dependencies.
build:
	cargo build --locked --workspace --all-targets

release:
	cargo build --locked --release --workspace

tools:
	tests/tools/install.sh debian nats older-nats control-plane jaeger released schemathesis

lint: fuzz-lint client-lint chart-lint cluster-lint docs-lint python-lint go-lint java-lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings

# Most end-to-end tests wait on timers, so more of them run at once than there are cores.
test: tools lint build docs-check
	cargo test --locked --workspace -- --test-threads=4
	$(MAKE) test-oldest-nats client-test python-test docs-test

# What leans hardest on JetStream runs again on the oldest series that is supported.
test-oldest-nats: tools build
	TEST_NATS_SERVER=nats-server-oldest cargo test --locked --workspace --test e2e -- --test-threads=4 \
		gaps:: resume:: recovery:: replicated:: hosted:: through_a_leaf_node isolation::reads::a_wide runs::named runs::finding

include $(sort $(wildcard make/*.mk))
