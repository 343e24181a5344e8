#!/usr/bin/env bash
# Lints the package, builds its wheel, and tests that on python3 and on each interpreter that is named.
set -euo pipefail
cd "$(dirname "$0")"
export PIP_DISABLE_PIP_VERSION_CHECK=1

(cd .. && cargo build --quiet -p pwqrctl)
tools=$PWD/target/tools
python3 -m venv "$tools"
"$tools/bin/pip" install --quiet -r requirements-dev.txt
PATH=$tools/bin:${CARGO_TARGET_DIR:-$PWD/../target}/debug:$PATH

ruff check --no-cache
ruff format --no-cache --check
mypy --cache-dir target/mypy
cargo fmt --check
cargo clippy --locked -- -D warnings

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# Optimised, since that is what decides whether an unwinding thread is caught.
maturin build --quiet --release --out "$scratch"
for python in python3 "$@"; do
    "$python" -m venv --clear --without-pip "$scratch/venv"
    pip --python "$scratch/venv/bin/python" install --quiet -c requirements-dev.txt pytest "$scratch"/*.whl
    "$scratch/venv/bin/pytest" --quiet -p no:cacheprovider
done
