#!/usr/bin/env bash
# Runs the pool's tests on another target: `elsewhere.sh WHERE [ARGUMENTS FOR CARGO...]`.
#
#   WHERE     what runs                                      it needs, beside `rustup target add`
#   portable  the code for other systems, on this one
#   windows   Windows binaries, under wine                   wine, wine64, gcc-mingw-w64-x86-64
#   aarch64   Linux binaries, under qemu-user                qemu-user, gcc-aarch64-linux-gnu, libc6-dev-arm64-cross
#   musl      Linux binaries, natively                       musl-tools
#   macos     nothing: pwqr-core is only checked
set -euo pipefail
cd "$(dirname "$0")/.."
where=${1:?portable, windows, aarch64, musl or macos}
options=(--no-default-features)
case $where in
portable)
    export RUSTFLAGS="--cfg pwqr_portable" CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-target}/portable ;;
windows)
    export CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER=wine WINEDEBUG=-all WINEPREFIX=$PWD/target/wine
    # Rust's standard library gets its random numbers from a library that wine 8 does not have.
    export WINEPATH=$PWD/target
    mkdir -p target
    x86_64-w64-mingw32-gcc -shared -o target/bcryptprimitives.dll -x c - <<'END'
#include <windows.h>
#include <ntsecapi.h>
BOOL WINAPI ProcessPrng(PBYTE bytes, SIZE_T count) { return RtlGenRandom(bytes, count); }
END
    options+=(--target x86_64-pc-windows-gnu) ;;
aarch64)
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu"
    options+=(--target aarch64-unknown-linux-gnu) ;;
musl)
    options=(--target x86_64-unknown-linux-musl --test footprint --test taskq) ;;
macos)
    exec cargo check -p pwqr-core --all-features --target aarch64-apple-darwin ;;
*)
    echo "unknown: $where" >&2
    exit 2 ;;
esac
for test in asynchronous deadlines delays fairness gate graphs handles joins kinds labels lending limits map options pool runtimes shutdown unordered waits; do
    options+=(--test "$test")
done
exec cargo test -p pwqr-tests --no-fail-fast "${options[@]}" "${@:2}"
