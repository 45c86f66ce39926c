//! The product as its users meet it: through the program `pagewell`, and linked into a program.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks)]

#[macro_use]
mod harness;

mod command_line;
mod failures;
mod paging;
mod programs;
mod tree;
