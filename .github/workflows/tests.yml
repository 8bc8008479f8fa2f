name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      image: dolfinx/dolfinx:v0.11.0
      options: --shm-size 1g
    steps:
      - uses: actions/checkout@v5
      - run: bash .ci/run

  docker:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - run: make docker
      - name: The results belong to the user
        run: test -O results
