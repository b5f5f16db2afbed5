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

  oldest:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make test-oldest TORCH_INDEX=https://download.pytorch.org/whl/cpu

  other-systems:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: windows-latest, python: .venv/Scripts/python }
          - { os: macos-latest, python: .venv/bin/python }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    env:
      OMP_NUM_THREADS: "1"
      # The tests read their own files without naming an encoding.
      PYTHONUTF8: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m venv .venv
      - run: ${{ matrix.python }} -m pip install -r requirements-core.txt -e ".[fst,plots,transformers]"
      - run: echo "Some text." | ${{ matrix.python }} -m tensorvine parse
      - run: ${{ matrix.python }} -m pytest --numprocesses 2 -m "not slow" @.ci/core-tests
