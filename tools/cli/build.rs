//! Builds the preload library, which the program carries inside itself.
//!
//! Stable Cargo cannot depend on a shared library, so this makes a crate of one line around
//! `pagewell-preload` and runs Cargo on it. Our crates are found through their `links` metadata,
//! which works the same from a workspace, a git checkout or a registry.

use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const CRATES: [&str; 5] =
    ["pagewell-inspect", "pagewell-store", "pagewell-pager", "pagewell", "pagewell-preload"];

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("Cargo sets {name}"))
}

fn source_of(name: &str) -> String {
    variable(&format!("DEP_{}_SOURCE", name.to_uppercase().replace('-', "_")))
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

fn manifest() -> String {
    let entry = |name: &str| format!("{name} = {{ path = {} }}\n", quoted(&source_of(name)));
    format!(
        "[package]\nname = \"pagewell-library\"\nedition = \"2024\"\n\
         [lib]\ncrate-type = [\"cdylib\"]\npath = \"lib.rs\"\n\
         [workspace]\n\
         [profile.release]\nlto = true\ncodegen-units = 1\npanic = \"abort\"\ndebug-assertions = {}\n\
         [dependencies]\n{}[patch.crates-io]\n{}",
        variable("PROFILE") == "debug",
        entry("pagewell-preload"),
        CRATES.map(entry).concat(),
    )
}

fn main() -> std::io::Result<()> {
    let folder = PathBuf::from(variable("OUT_DIR")).join("library");
    fs::create_dir_all(&folder)?;
    fs::write(folder.join("Cargo.toml"), manifest())?;
    fs::write(folder.join("lib.rs"), "extern crate pagewell_preload;\n")?;
    let own = variable("CARGO_MANIFEST_DIR");
    if let Some(lock) =
        Path::new(&own).ancestors().map(|above| above.join("Cargo.lock")).find(|lock| lock.exists())
    {
        fs::write(folder.join("Cargo.lock"), fs::read(&lock)?)?;
    }
    for name in CRATES {
        println!("cargo::rerun-if-changed={}/src", source_of(name));
        println!("cargo::rerun-if-changed={}/Cargo.toml", source_of(name));
    }
    let target = variable("TARGET");
    let build = |flags: &[&str]| {
        let mut cargo = Command::new(variable("CARGO"));
        cargo
            .args(["build", "--release", "--target", &target, "--target-dir", "target"])
            .args(flags);
        // Sharing the outer build's folder would wait for its lock, and clippy is for that build.
        cargo
            .current_dir(&folder)
            .env("CARGO_BUILD_BUILD_DIR", "target")
            .env_remove("RUSTC_WORKSPACE_WRAPPER")
            .status()
    };
    // As a rule the outer build has fetched all that this one needs.
    assert!(
        build(&["--offline"])?.success() || build(&[])?.success(),
        "the preload library did not build"
    );
    let library = folder.join(format!("target/{target}/release/libpagewell_library.so"));
    let mut hasher = DefaultHasher::new();
    hasher.write(&fs::read(&library)?);
    println!("cargo::rustc-env=PAGEWELL_LIBRARY={}", library.display());
    println!("cargo::rustc-env=PAGEWELL_LIBRARY_HASH={:016x}", hasher.finish());
    Ok(())
}
