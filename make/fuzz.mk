# Coverage-guided fuzzing of our parsers, all targets at once. docs/internals/fuzzing.md says what they check.
.PHONY: fuzz fuzz-build fuzz-lint

TARGETS := $(notdir $(wildcard fuzz/seeds/*))
DURATION := 600
FUZZ_EXAMPLES = --locked --workspace $(addprefix --example ,$(TARGETS))

fuzz-build:
	RUSTC_WORKSPACE_WRAPPER="$(CURDIR)/fuzz/instrument.sh" cargo build $(FUZZ_EXAMPLES) --features tidegate-fuzz/engine

fuzz: fuzz-build
	fuzz/run.sh "$(CARGO_TARGET_DIR)" $(DURATION) $(TARGETS)

fuzz-lint:
	cargo clippy $(FUZZ_EXAMPLES) --features tidegate-fuzz/targets -- --cfg fuzzing -D warnings
