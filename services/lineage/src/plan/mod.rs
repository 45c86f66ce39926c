//! What to run, to checkpoint and to forget. Nothing here does I/O or reads a clock.
#![forbid(unsafe_code)]

pub mod checkpoints;
mod graph;
mod places;
pub mod schedule;
#[cfg(test)]
mod simulation;
mod survey;
mod trace;

pub use graph::Graph;
pub use places::{Places, Rule, Save, Tier};
pub use survey::Survey;
pub use trace::Trace;
