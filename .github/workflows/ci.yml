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
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      # The runner has conda, shellcheck and sudo, which is all that the script needs.
      - run: bash .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: build/site
