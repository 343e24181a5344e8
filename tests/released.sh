#!/usr/bin/env bash
# Builds the test application and pwqrctl as they were last released, and uses each with today's other.
set -euo pipefail
cd "$(dirname "$0")/.."
released=d658e4e
old=$PWD/target/released/$released
mkdir -p "$old"
git archive "$released" | tar -x -C "$old"
(cd "$old" && cargo build -q --target-dir target --bin test-app --bin pwqrctl)
cargo build -q --workspace --bins

# try APPLICATION PWQRCTL
try() {
    local ctl=$2 command
    coproc "$1" img,max-threads=2
    local pid=$COPROC_PID input=${COPROC[1]} output=${COPROC[0]}
    echo "block 3" >&"$input"
    head -2 <&"$output" > /dev/null
    for command in status threads jobs why metrics dump tunables; do
        "$ctl" "$command" "$pid" | grep . > /dev/null
    done
    "$ctl" doctor "$pid" | grep "at max-threads with every worker blocked"
    "$ctl" set "$pid" max-threads 8
    [ "$("$ctl" get "$pid" max-threads)" = 8 ]
    "$ctl" reset "$pid" max-threads
    [ "$("$ctl" get "$pid" max-threads)" = 2 ]
    kill "$pid"
    wait || true
}
try "$old/target/debug/test-app" target/debug/pwqrctl
try target/debug/test-app "$old/target/debug/pwqrctl"
echo "ALL PASSED"
