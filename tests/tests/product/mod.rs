//! The product as its users meet it: through the program `pagewell`, and linked into a program.

#[macro_use]
pub mod harness;
#[macro_use]
pub mod disk;
pub mod terminal;

mod command_line;
mod failures;
mod observing;
mod paging;
mod programs;
mod regions;
mod soak;
mod store;
mod tree;
