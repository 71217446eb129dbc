# Builds a wheel and a binary for each platform, tries both, and keeps them as artifacts. It publishes nothing.
# THIS WORKFLOW HAS NEVER BEEN RUN: see "Other platforms" in docs/architecture.md for what has.
name: wheels and binaries

on:
  workflow_dispatch:
  push:
    tags: ["v*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-22.04, target: x86_64-unknown-linux-gnu }
          - { runner: ubuntu-22.04-arm, target: aarch64-unknown-linux-gnu }
          - { runner: macos-15, target: aarch64-apple-darwin }
          - { runner: macos-15-intel, target: x86_64-apple-darwin }
          - { runner: windows-2025, target: x86_64-pc-windows-msvc, ending: .exe }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Build the binary
        run: |
          rustup default stable && rustup update stable
          cargo install --locked --path . --root built --target-dir "$RUNNER_TEMP/target"
      - name: Build the wheel
        uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.target }}
          manylinux: "2_28"
          args: --release --out dist
      - name: Try both, away from the checkout
        working-directory: ${{ runner.temp }}
        run: |
          "$GITHUB_WORKSPACE/built/bin/vmpf" bench --device cpu --budget 5
          cp "$GITHUB_WORKSPACE"/dist/*.whl . && python -m pip install ./*.whl
          vmpf init nile
          python -c 'import vmpf; assert abs(vmpf.bound("nile.toml", "nile.csv", method="smc").log_likelihood + 638.81) < 0.5'
      - uses: actions/upload-artifact@v4
        with:
          name: vmpf-${{ matrix.target }}
          path: |
            dist/*.whl
            built/bin/vmpf${{ matrix.ending }}
            LICENSE-*
            assets/DejaVuSans-LICENSE.txt
