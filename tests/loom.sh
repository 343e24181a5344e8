#!/usr/bin/env bash
# Runs the loom models, or those whose names contain $1.
set -euo pipefail
cd "$(dirname "$0")/.."
RUST_BACKTRACE=0 RUSTFLAGS="--cfg pwqr_loom" CARGO_PROFILE_DEV_OPT_LEVEL=1 \
    exec cargo test --target-dir "${CARGO_TARGET_DIR:-target}/loom" -p pwqr-agent -p pwqr-core --lib -- "models::${1:-}"
