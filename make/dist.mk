# What is released: the archive, the chart's package, the npm and Python packages, and the image.
.PHONY: dist dist-binary dist-chart image test-install

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
# release, or debug for a quick trial.
PROFILE := release
DIST := dist
ARCHIVE = tidegate-$(VERSION)-$(shell uname -s | tr A-Z a-z)-$(shell uname -m)$(if $(filter debug,$(PROFILE)),-debug)

IMAGE := tidegate:$(VERSION)
# A Linux binary to pack. Without one, it is compiled in a container.
BINARY :=
# For the engine's `build`, such as --platform=linux/amd64 or --build-arg=BASE=….
IMAGE_FLAGS :=
ENGINE = $(firstword $(foreach engine,docker podman buildah,$(if $(shell command -v $(engine)),$(engine))))

dist: dist-binary dist-chart client-dist python-dist

dist-binary: $(if $(filter debug,$(PROFILE)),build,release)
	rm -rf "$(DIST)/$(ARCHIVE)"
	mkdir -p "$(DIST)/$(ARCHIVE)/examples"
	cp "$(CARGO_TARGET_DIR)/$(PROFILE)/tidegate" LICENSE "$(DIST)/$(ARCHIVE)"
	cp examples/*.yaml "$(DIST)/$(ARCHIVE)/examples"
	tar -C "$(DIST)" -czf "$(DIST)/$(ARCHIVE).tar.gz" "$(ARCHIVE)"
	rm -r "$(DIST)/$(ARCHIVE)"

# In a folder of its own, since the npm package has the same file name.
dist-chart:
	command -v helm >/dev/null || tests/tools/install.sh control-plane
	helm package charts/tidegate --destination "$(DIST)/helm"

image:
	$(if $(ENGINE),,$(error an image takes docker, podman or buildah, and none is on PATH))
	packed=$$(mktemp -d) && trap 'rm -r "$$packed"' EXIT && \
	$(if $(BINARY),install -m 755 "$(BINARY)" "$$packed/tidegate" &&) \
	$(ENGINE) build --file Containerfile --tag "$(IMAGE)" $(IMAGE_FLAGS) $(if $(BINARY),--build-context "build=$$packed") .

# `cargo install --git` of the last commit. It is a full release build, so `make test` leaves it out.
test-install:
	tests/tools/install.sh nats
	cargo test --locked --workspace --test e2e -- --ignored packaging::cargo_install
