#!/usr/bin/env bash
# Checks what pwqr-core costs a program outside the workspace, where no other crate turns its features on:
# few crates, no C compiler, none of our own crates' private methods, and no harm to type inference.
set -euo pipefail
cd "$(dirname "$0")/.."
program=$PWD/target/light
mkdir -p "$program/src"
cp Cargo.lock "$program"
cat > "$program/Cargo.toml" <<END
[package]
name = "light"
edition = "2024"
[workspace]
[dependencies]
pwqr-core = { path = "$PWD/core" }
END
cd "$program"
export CC=false CXX=false

cat > src/main.rs <<'END'
fn main() {
    let n = (0..3usize).sum();
    assert_eq!(3usize, n);
    let pool = pwqr_core::Pool::new().unwrap();
    let process = pwqr_core::control::Process::open(pwqr_core::control::Pid(std::process::id()));
    assert_eq!(process.unwrap().pools().unwrap().len(), pool.spawn(|| 1).join().unwrap());
}
END
cargo run -q

crates=$(cargo tree -p pwqr-core -e normal,build --prefix none | cut -d' ' -f1,2 | sort -u | wc -l)
echo "$crates crates"
[ "$crates" -le 34 ]

echo 'fn main() { pwqr_core::Pool::new().unwrap().is_joined(); }' > src/main.rs
(cargo check -q 2>&1 || true) | grep 'no method named `is_joined`' > /dev/null
echo "ALL PASSED"
