#!/usr/bin/env bash
# Tests the alert rules and checks the metrics with promtool, then has a real Prometheus on loopback scrape
# a stuck application until its alert fires. It needs the packages prometheus and curl.
set -euo pipefail
cd "$(dirname "$0")/.."
web=127.0.0.1:${PORT:-19090}
work=$(mktemp -d)
trap 'kill $(jobs -p); wait; rm -rf "$work"' EXIT
cargo build -q --workspace --bins
promtool check rules cli/alerts.yml
promtool test rules tests/alerts.yml

# await SECONDS COMMAND...
await() { timeout "$1" bash -c 'until "$@"; do sleep 1; done' await "${@:2}"; }

coproc target/debug/test-app img $'a\tb' 'a\tb'
pid=$COPROC_PID
echo "run socket" >&"${COPROC[1]}"
target/debug/pwqrctl metrics "$pid" --listen 0 > "$work/url" &
await 30 test -s "$work/url"
target=$(cut -d/ -f3 "$work/url")
curl --noproxy '*' -sS "$target/metrics" | promtool check metrics

cat > "$work/prometheus.yml" <<END
global: { scrape_interval: 2s, evaluation_interval: 2s }
rule_files: [$PWD/cli/alerts.yml]
scrape_configs: [{ job_name: pwqr, static_configs: [{ targets: ["$target"] }] }]
END
prometheus --config.file="$work/prometheus.yml" --storage.tsdb.path="$work/data" \
    --web.listen-address="$web" --log.level=error &
await 120 bash -c "curl --noproxy '*' -s $web/api/v1/alerts | grep 'PwqrJobTooOld.*firing'"
echo "ALL PASSED"
