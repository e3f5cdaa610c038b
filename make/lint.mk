# Lints all Python, Go and Java, wherever it is in the repository, committed or not.
.PHONY: python-lint go-lint java-lint

sources = $(wildcard $(shell git ls-files --cached --others --exclude-standard $(1)))
PYTHON_TESTS := ':!:tests/' ':!:*/test/*' ':!:*/tests/*' ':!:*/test_*.py'

python-lint: $(EXAMPLES_VENV)/installed
	$(EXAMPLES_VENV)/bin/ruff check --no-cache $(call sources,'*.py')
	MYPYPATH=python/src $(EXAMPLES_VENV)/bin/mypy --strict --explicit-package-bases --cache-dir $(EXAMPLES_VENV)/mypy $(call sources,'*.py' $(PYTHON_TESTS))

go-lint:
	@set -e; for folder in $(sort $(dir $(call sources,'*.go'))); do \
		echo "gofmt and go vet in $$folder"; \
		changes=$$(gofmt -d $$folder) && [ -z "$$changes" ] || { echo "$$changes" >&2; exit 1; }; \
		CGO_ENABLED=0 go -C $$folder vet .; \
	done

# Google's rules are all warnings, which checkstyle's exit status doesn't count.
java-lint:
	@found=$$(checkstyle -c /google_checks.xml $(call sources,'*.java')) && ! echo "$$found" | grep WARN || \
		{ echo "$$found" >&2; exit 1; }
