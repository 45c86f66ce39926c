//! The product with the `file` backend.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod product;

const BACKEND: &str = "file";
