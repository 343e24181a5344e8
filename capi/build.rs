//! Linker options for `libpwqr.so`.

fn main() {
    // The library's threads and signal handler outlive any `dlclose`.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete,-soname,libpwqr.so");
    println!("cargo::rerun-if-changed=build.rs");
}
