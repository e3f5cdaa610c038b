name: toolchains
description: Rust, Go, Node and micromamba, and the tools that earlier runs have built
runs:
  using: composite
  steps:
    - run: rustup toolchain install 1.95 --profile default && rustup default 1.95
      shell: bash
    - uses: actions/setup-go@v6
      with: {go-version-file: tests/tools/control-plane/go.mod, cache: false}
    - uses: actions/setup-node@v5
      with: {node-version: 20}
    - uses: mamba-org/setup-micromamba@v2
      with: {init-shell: none}
    - uses: actions/cache@v4
      with:
        path: ~/.cache/tidegate
        key: tools-${{ github.job }}-${{ hashFiles('tests/tools/**') }}
