# The side-by-side benchmark, such as `make bench ROWS=burst,paced SERVERS=tidegate,nchan RUNS=1`.
# docs/internals/benchmark.md has the rows and the method.
.PHONY: bench

# Comma-separated. Empty means all.
ROWS :=
SERVERS :=
RUNS := 3
# For `tidegate-bench run`, such as --scale 0.02, --baseline PATH or --docs docs.
BENCH_FLAGS :=

# Whether the list in the variable $(1) takes in $(2).
bench-wants = $(if $($(1)),$(findstring $(2),$($(1))),all)
BENCH_TOOLS = nats $(if $(call bench-wants,SERVERS,nchan),debian) $(if $(call bench-wants,SERVERS,centrifugo),centrifugo) \
	$(if $(call bench-wants,SERVERS,redis),redis) $(if $(call bench-wants,ROWS,operator),control-plane)

bench: release
	tests/tools/install.sh $(strip $(BENCH_TOOLS))
	"$(CARGO_TARGET_DIR)/release/tidegate-bench" run --runs $(RUNS) $(addprefix --rows ,$(ROWS)) \
		$(addprefix --servers ,$(SERVERS)) $(BENCH_FLAGS)
