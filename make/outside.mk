# Runs against other people's software: the SDKs of model vendors, and real proxies.
.PHONY: outside-lint outside-test

OUTSIDE_MODULES := tests/outside/node_modules/.package-lock.json
OUTSIDE_SCRIPTS := tests/outside examples/sdks
OUTSIDE_VENV := $(CACHE)/outside-$(firstword $(shell cat tests/outside/requirements.txt examples/sdks/requirements.txt | cksum))

$(OUTSIDE_VENV)/installed:
	python3 -m venv --clear $(OUTSIDE_VENV)
	$(OUTSIDE_VENV)/bin/pip install --quiet --disable-pip-version-check -r tests/outside/requirements.txt
	touch $@

# `python-lint` covers the Python.
outside-lint: $(CLIENT_MODULES) $(OUTSIDE_MODULES)
	$(NODE_TOOLS)/tsc -p tests/outside
	$(NODE_TOOLS)/eslint -c tests/outside/eslint.config.js --max-warnings 0 $(OUTSIDE_SCRIPTS)
	$(NODE_TOOLS)/prettier --config client/.prettierrc.json --check $(OUTSIDE_SCRIPTS)

# One file at a time, since the proxies' tests measure how long Stop takes.
outside-test: build client-build python-dist $(OUTSIDE_MODULES) $(OUTSIDE_VENV)/installed
	tests/tools/install.sh nats proxies
	$(OUTSIDE_VENV)/bin/pip install --quiet --disable-pip-version-check --force-reinstall --no-deps "$(PYTHON_WHEEL)"
	CARGO_TARGET_DIR=$(abspath $(CARGO_TARGET_DIR)) OUTSIDE_PYTHON=$(OUTSIDE_VENV)/bin/python \
		node --test --test-concurrency=1 --test-reporter=spec tests/outside/*.test.js

lint: outside-lint
test: outside-test
