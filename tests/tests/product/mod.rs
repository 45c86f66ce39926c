//! The product as its users meet it: through the program `pagewell`, and linked into a program.

#[macro_use]
mod harness;

mod command_line;
mod failures;
mod memory;
mod paging;
mod programs;
mod tree;
