.PHONY: crd

# Writes crds/*.yaml from the Rust types, and copies them into the chart.
crd:
	UPDATE_CRD=1 cargo test --locked --workspace --lib the_committed_yaml_is_not_stale
	cp crds/*.yaml charts/tidegate/files/
