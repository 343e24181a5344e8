#!/usr/bin/env bash
# Builds the tests and copies them to the folder $1, where anyone can run them without cargo:
# `$1/run [TEST...]` runs all of them, or the named test binaries.
set -euo pipefail
stage=$(realpath -m "$1")
cd "$(dirname "$0")/.."
built=${CARGO_TARGET_DIR:-target}/debug
mkdir -p "$stage"/debug/{deps,examples}

cargo build -q --workspace --lib --bins --examples
cargo test -q --workspace --no-run --message-format json |
    sed -n 's|.*"test":true},.*"executable":"\([^"]*\)".*|\1|p' |
    while read -r test; do strip --strip-debug -o "$stage/debug/deps/${test##*/}" "$test"; done
for file in pwqrctl test-app libpwqr.so libpwqr.a examples/libplugin.so $(cd core && ls examples/*.rs); do
    strip --strip-debug -o "$stage/debug/${file%.rs}" "$built/${file%.rs}"
done
touch "$stage/debug/prebuilt"
cp -r --parents capi/{examples,include} tests/c man "$stage"

cat > "$stage/run" <<'END'
#!/bin/sh
cd "$(dirname "$0")/tests" || exit
status=0
[ $# -gt 0 ] || set -- '*'
for name in "$@"; do
    for test in ../debug/deps/$name-*; do
        echo "Running ${test##*/}"
        "$test" -q $TEST_ARGS || status=1
    done
done
exit $status
END
chmod -R a+rX "$stage"
chmod a+x "$stage/run"
