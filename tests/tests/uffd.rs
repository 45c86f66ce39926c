//! The product with the `uffd` backend.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod product;

const BACKEND: &str = "uffd";
