//! Tells `pagewell-cli` where this crate's source is: it builds the preload library from it.

fn main() {
    let source = std::env::var("CARGO_MANIFEST_DIR").expect("Cargo sets this");
    println!("cargo::metadata=source={source}");
    println!("cargo::rerun-if-changed=build.rs");
}
