name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-latest
    strategy:
      matrix:
        python: ["3.10", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m venv .venv && .venv/bin/pip install -e ".[test]" && .venv/bin/pytest -n 2

  checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: git show-ref --verify --quiet refs/heads/main || git branch main  # asv needs it
      - run: bash .ci/run

  benchmarks:
    runs-on: ubuntu-latest
    env:
      BASE: ${{ github.event.pull_request.base.sha || github.event.before }}
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: git show-ref --verify --quiet refs/heads/main || git branch main origin/main
      - run: pip install asv==0.6.6 virtualenv && asv machine --yes
      - run: asv continuous --factor 1.5 --split --show-stderr "$BASE" HEAD
      - run: asv publish
        if: always()
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: asv-report
          path: .asv/html
          include-hidden-files: true
