#!/usr/bin/env bash
# As root: runs the tests as `nobody`, with a plain shell. Those that need a privilege skip.
set -euo pipefail
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
"$(dirname "$0")/stage.sh" "$stage"
setpriv --reuid 65534 --regid 65534 --clear-groups \
    env -i PATH=/usr/local/bin:/usr/bin:/bin SHELL=/bin/sh "$stage/run" "$@"
