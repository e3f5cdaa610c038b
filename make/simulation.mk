# The quick loop, and the promise in simulation. docs/internals/simulation.md has the method.
.PHONY: check simulate guards

# Needs nothing but Rust. It leaves out the tests that start other programs.
check:
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo test --locked --workspace --lib --bins -- --skip on_nats_server

# Such as `make simulate FAULTS=1000000`, or `make simulate SEED=7 FAULTS=1 HISTORY=200` for one episode.
simulate:
	cargo test --locked --profile simulation -p tidegate-gateway --lib -- --ignored --nocapture on_fresh_seeds

# All guards, or some, such as ONLY="tag is_loss".
guards:
	python3 tests/simulation/guards.py $(ONLY)
