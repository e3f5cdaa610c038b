# Linted, and not yet run on GitHub.
name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    # `make test` installs Debian's packages, and runs buildah and network namespaces.
    container:
      image: rust:1.95-bookworm
      options: --privileged --init
    steps:
      - uses: actions/checkout@v5
        # The tests build earlier releases from their commits.
        with: {fetch-depth: 0, persist-credentials: false}
      - uses: ./.github/actions/toolchains
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: apt-get update && apt-get install --yes python3-venv
      - run: make test
      - run: make docs-links

  cluster:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
        with: {fetch-depth: 0, persist-credentials: false}
      - uses: ./.github/actions/toolchains
      - run: sudo tests/tools/install.sh image-packages
      - run: make test-kind
