#!/usr/bin/env bash
# Shows that the loom models have teeth: in a copy of the tree, removes one fence, ordering or
# re-check at a time, and expects the named model to fail.
set -euo pipefail
cd "$(dirname "$0")/.."
export CARGO_TARGET_DIR=$PWD/target/mutants
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
git ls-files -z | xargs -0 cp --parents -t "$copy"
cd "$copy"
tests/loom.sh > log 2>&1 || { cat log; exit 1; }

survivors=0
# mutant FILE SED-SCRIPT MODEL
mutant() {
    cp "$1" original
    sed -i "$2" "$1"
    if cmp -s "$1" original; then
        verdict="DOES NOT APPLY"
    elif tests/loom.sh "$3" > log 2>&1; then
        verdict="SURVIVED"
    elif grep -q "could not compile" log; then
        verdict="DOES NOT COMPILE"
    else
        verdict="caught"
    fi
    [ "$verdict" = caught ] || survivors=$((survivors + 1))
    printf '%s: %s %s\n' "$verdict" "$1" "$2"
    cat original > "$1"
}

regulator=core/src/regulator
mutant $regulator/workers/searchers.rs "/The submitter's fence/d" a_job_submitted
mutant $regulator/workers/searchers.rs "/The searcher's fence/d" a_searcher
mutant $regulator/workers/searchers.rs "/The lock holder's fence/d" a_job_submitted
mutant $regulator/workers/mod.rs 's/end() && self.jobs.any()/end() \&\& false/' a_searcher
mutant $regulator/workers/supply.rs 's/self.searchers.clear_full();//' a_job_submitted
mutant $regulator/registered/waiters.rs 's/if ticket_changed {/if false {/' a_ticket
mutant $regulator/registered/mod.rs 's/if config.is_closed() || last/if last/' closing_releases
mutant $regulator/registered/waiters.rs 's/^        self.serve_owed(threads);//' a_wake_that_found
mutant $regulator/passes/turnstile.rs 's/^        self.admit(config, threads);//' whoever_leaves
mutant $regulator/passes/inner.rs '/threads.notify(slot);/d' a_permit_passes
mutant core/src/kinds/index.rs 's/load(SeqCst) == serial/load(SeqCst) <= serial/' a_kind_is_either
mutant agent/src/parker.rs 's/^            NOTIFIED => Wait::Woken,//' a_ticket
mutant agent/src/flag.rs 's/fetch_and(!PARK, Ordering::Relaxed) & PARK != 0/fetch_and(!PARK, Ordering::Relaxed) < 9/' one_thread_wins
mutant agent/src/region.rs 's/!self.step(STOPPING, REPRIEVED) && //' a_resumed_thread
mutant agent/src/region.rs 's/while !self.step(INSIDE, OUTSIDE) {/while self.0.word.swap(OUTSIDE, Ordering::AcqRel) == 9 {/' a_resumed_thread

admission=core/src/pool/accounting/admission.rs
mutant $admission "/The worker's fence/d" a_submitter_at_the_bound
mutant $admission "/The waiter's fence/d" a_submitter_at_the_bound
mutant $admission '/let left = /{n;d}' a_submitter_at_the_bound
mutant $admission '/For the next/d' room_for_two
mutant $admission '/^            parker.unpark();/d' closing_refuses
waits=core/src/pool/accounting/waits.rs
mutant $waits "/The worker's fence/d" a_flush
mutant $waits "/The waiter's fence/d" wait_idle
mutant $waits 's/if done(&state) {/if false \&\& done(\&state) {/' wait_idle
mutant $waits 's/state.idle_sightings += 1;//' an_idle_moment
mutant $waits 's/flush.later -= 1/flush.later += 0/' a_flush
mutant core/src/ledger.rs '/fn is_drained/,/^    }/{/seq_cst_order/d}' the_closer
mutant core/src/ledger.rs 's/word & CLOSED == 0 && //' a_job_racing
mutant core/src/pool/job/header.rs 's/swap(DONE, Ordering::Release)/swap(DONE, Ordering::Relaxed)/' a_promise_runs
mutant core/src/pool/job/header.rs 's/== AWAITED {/== PENDING {/' a_promise_runs
mutant core/src/pool/order/roster.rs "/The adder's fence/d" a_kind_with_a_job
mutant core/src/pool/order/roster.rs "/The striker's fence/d" a_kind_with_a_job
mutant core/src/kinds/permits.rs 's/entered + elsewhere </entered + 0 * elsewhere </' a_permit_has
exit $survivors
