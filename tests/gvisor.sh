#!/usr/bin/env bash
# As root: runs the demo and the pool tests under gVisor. It needs the package runsc.
set -euo pipefail
[ $# -gt 0 ] || set -- pool handles waits taskq
stage=$(mktemp -d -p /var/tmp)
trap 'rm -rf "$stage"' EXIT
"$(dirname "$0")/stage.sh" "$stage"
sandboxed() { runsc --network=none --ignore-cgroups do "$@"; }
sandboxed "$stage/debug/pwqrctl" demo
sandboxed "$stage/run" "$@"
