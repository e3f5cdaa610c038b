# The npm package, the console's scripts and the examples.
.PHONY: board client-build client-lint client-test client-dist client-examples recipes-build

CLIENT_MODULES := client/node_modules/.package-lock.json

# For every folder with a lock file: the dashboard and the manual's tool too.
%/node_modules/.package-lock.json: %/package.json %/package-lock.json
	cd $* && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error

# One environment for the linters and the examples, since mypy needs what those import.
PYTHON_PINS := tests/tools/python-lint.txt $(wildcard examples/*/requirements*.txt examples/*/*/requirements.txt)
EXAMPLES_VENV := $(CACHE)/python-$(firstword $(shell cat $(PYTHON_PINS) | cksum))

$(EXAMPLES_VENV)/installed:
	python3 -m venv --clear $(EXAMPLES_VENV)
	$(EXAMPLES_VENV)/bin/pip install --quiet --disable-pip-version-check $(addprefix -r ,$(PYTHON_PINS))
	touch $@

# The recipes in Go and Java, built outside the checkout.
OKHTTP := examples/clients/okhttp
OKHTTP_JARS := $(CACHE)/okhttp-$(firstword $(shell cksum <$(OKHTTP)/pom.xml))
RECIPES_BUILD := $(abspath $(CARGO_TARGET_DIR))/recipes

$(OKHTTP_JARS)/installed:
	mvn --quiet --batch-mode --file $(OKHTTP) dependency:copy-dependencies -DoutputDirectory=$(OKHTTP_JARS)
	touch $@

recipes-build: $(OKHTTP_JARS)/installed
	mkdir -p $(RECIPES_BUILD)
	ln -sfn $(OKHTTP_JARS) $(RECIPES_BUILD)/jars
	javac -Xlint:all -Werror -cp '$(OKHTTP_JARS)/*' -d $(RECIPES_BUILD) $(OKHTTP)/Follow.java
	CGO_ENABLED=0 go -C examples/clients/go build -buildvcs=false -o $(RECIPES_BUILD)/follow .

client-build: $(CLIENT_MODULES)
	cd client && npm run --silent build

client-lint: client-build
	cd client && npm run --silent lint

client-test: build client-build $(EXAMPLES_VENV)/installed
	tests/tools/install.sh nats debian released
	$(MAKE) recipes-build
	cd client && CARGO_TARGET_DIR=$(abspath $(CARGO_TARGET_DIR)) EXAMPLES_PYTHON=$(EXAMPLES_VENV)/bin/python \
		RECIPES_BUILD=$(RECIPES_BUILD) npm test

client-dist: client-build
	mkdir -p dist
	cd client && npm pack --ignore-scripts --loglevel=error --pack-destination ../dist

client-examples: client-build
	node client/scripts/examples.js

# Serves examples/board until Ctrl-C. PORT, GATEWAY_PORT and CONSOLE_PORT move its ports.
board: client-build
	cargo build --locked --bin tidegate
	@exec node examples/board/start.mjs
