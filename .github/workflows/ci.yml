name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: requirements-dev.txt
      # PyPI's torch for Linux is the CUDA build, of several GB.
      - run: make setup TORCH_INDEX=https://download.pytorch.org/whl/cpu
      - run: make browser
      - run: make check
      - run: make test
      - run: make test-slow
