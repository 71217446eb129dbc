# Runs vmpf on lavapipe, Mesa's software Vulkan driver. To use it in your own project, copy the file,
# install from `--git URL` in place of `--path .`, and put your model in the last step.
name: software adapter

on: [push, pull_request]

permissions:
  contents: read

jobs:
  bound:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: Install lavapipe
        run: sudo apt-get update && sudo apt-get install -y --no-install-recommends mesa-vulkan-drivers libvulkan1
      - name: Install vmpf
        run: rustup default stable && rustup update stable && cargo install --locked --path .
      - name: Check the driver against f64
        run: vmpf bench --device gpu --budget 5
      - name: Estimate a likelihood
        working-directory: ${{ runner.temp }}
        run: |
          vmpf init nile
          vmpf bound nile.toml nile.csv --device gpu --json -o bound.json
          jq --exit-status '.log_likelihood + 638.81 | fabs < 0.5' bound.json
