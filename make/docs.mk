# The manual's generated parts, its checks, and its tutorial. docs/internals/manual.md explains them.
.PHONY: docs docs-metrics docs-lint docs-check docs-test docs-links

MANUAL_MODULES := tools/manual/node_modules/.package-lock.json
MANUAL_SCRIPTS := tools/manual tests/manual

# The tutorial's tests have no network, so its `npm install` and `pip install` take their packages from here.
TUTORIAL_PINS := examples/notifications/package.json examples/notifications/requirements.txt
export TUTORIAL_PACKAGES := $(CACHE)/tutorial-$(firstword $(shell cat $(TUTORIAL_PINS) | cksum))

$(TUTORIAL_PACKAGES)/installed: | $(EXAMPLES_VENV)/installed
	mkdir -p $(TUTORIAL_PACKAGES)
	cp $(TUTORIAL_PINS) $(TUTORIAL_PACKAGES)
	cd $(TUTORIAL_PACKAGES) && npm install --cache npm --ignore-scripts --no-audit --no-fund --loglevel=error
	cd $(TUTORIAL_PACKAGES) && $(EXAMPLES_VENV)/bin/pip download --quiet --disable-pip-version-check -d pip -r requirements.txt
	touch $@

docs: build $(MANUAL_MODULES)
	node tools/manual/main.js write

docs-metrics: tools build
	UPDATE_MANUAL=1 cargo test --locked --workspace --test e2e observability::dashboard::every_query

docs-lint: $(CLIENT_MODULES) $(MANUAL_MODULES)
	$(NODE_TOOLS)/tsc -p tools/manual
	$(NODE_TOOLS)/eslint -c client/eslint.config.js --max-warnings 0 $(MANUAL_SCRIPTS)
	$(NODE_TOOLS)/prettier --config client/.prettierrc.json --check $(MANUAL_SCRIPTS)

docs-check: build $(MANUAL_MODULES)
	node --test --test-reporter=spec tools/manual/test/*.test.js
	node tools/manual/main.js check

docs-test: $(CLIENT_MODULES) $(TUTORIAL_PACKAGES)/installed
	tests/tools/install.sh nats debian
	unshare --user --map-root-user --net --pid --fork --kill-child --mount-proc \
		sh -ec 'ip link set lo up; node --test-reporter=spec tests/manual/laptop.test.js'

docs-links: $(MANUAL_MODULES)
	node tools/manual/main.js web

test-cluster: $(CLIENT_MODULES) $(TUTORIAL_PACKAGES)/installed
