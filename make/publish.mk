# What .github/workflows/release.yml does with a tag. Each publish-* target needs its login made first.
.PHONY: check-tag publish-image publish-manifest publish-chart publish-npm publish-python publish-release published-chart

# Such as v0.1.0.
TAG :=
# Such as ghcr.io/OWNER. Registries take lower case alone.
REGISTRY :=
REPOSITORY = $(shell echo "$(or $(REGISTRY),$(error set REGISTRY, such as ghcr.io/OWNER))" | tr A-Z a-z)
ARCHITECTURES := amd64 arm64
ARCHITECTURE = $(subst aarch64,arm64,$(subst x86_64,amd64,$(shell uname -m)))

check-tag:
	@for version in "$(VERSION)" \
		$$(sed -n -e 's/^version: //p' -e 's/^appVersion: //p' charts/tidegate/Chart.yaml) \
		$$(sed -n 's/^  "version": "\(.*\)",/\1/p' client/package.json) \
		$$(sed -n 's/^version = "\(.*\)"/\1/p' python/pyproject.toml); do \
		[ "$(TAG)" = "v$$version" ] || { echo "the tag is \"$(TAG)\", but a part has the version $$version" >&2; exit 1; }; \
	done

# This machine's architecture. publish-manifest then joins them under the plain version.
publish-image: check-tag release
	$(MAKE) image ENGINE=docker BINARY="$(CARGO_TARGET_DIR)/release/tidegate" IMAGE="$(REPOSITORY)/tidegate:$(VERSION)-$(ARCHITECTURE)"
	docker push "$(REPOSITORY)/tidegate:$(VERSION)-$(ARCHITECTURE)"

publish-manifest: check-tag
	docker buildx imagetools create --tag "$(REPOSITORY)/tidegate:$(VERSION)" $(ARCHITECTURES:%=$(REPOSITORY)/tidegate:$(VERSION)-%)

# The chart's package, with the published image as its default.
published-chart:
	copy=$$(mktemp -d) && trap 'rm -r "$$copy"' EXIT && cp -R charts/tidegate "$$copy" && \
	sed -e '/# No image is published/d' -e 's|^  repository: tidegate$$|  repository: $(REPOSITORY)/tidegate|' \
		charts/tidegate/values.yaml >"$$copy/tidegate/values.yaml" && \
	helm package "$$copy/tidegate" --destination "$(DIST)/helm"

publish-chart: check-tag published-chart
	helm push "$(DIST)/helm/tidegate-$(VERSION).tgz" "oci://$(REPOSITORY)/charts"

publish-npm: check-tag client-dist
	npm publish --access public "./dist/tidegate-$(VERSION).tgz"

publish-python: check-tag python-dist
	$(MAKE) $(PYTHON_PUBLISH_VENV)/installed
	$(PYTHON_PUBLISH_VENV)/bin/twine upload --non-interactive "$(PYTHON_WHEEL)" "$(PYTHON_SDIST)"

# The archives that dist-binary has made on each platform.
publish-release: check-tag
	cd "$(DIST)" && sha256sum ./*.tar.gz >SHA256SUMS
	gh release create "$(TAG)" --verify-tag --generate-notes "$(DIST)"/*.tar.gz "$(DIST)/SHA256SUMS"
