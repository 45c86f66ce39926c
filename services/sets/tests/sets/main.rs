//! The library as its users meet it. Each result is held against a plain version in memory.

mod aggregate;
mod catalog;
mod common;
mod csv;
mod join;
mod price;
mod sequential;
mod sharing;
mod shuffle;
mod tables;
