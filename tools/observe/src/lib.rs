//! What stands behind `pagewell top` and `pagewell profile`.
//!
//! This crate is internal to Pagewell and changes without notice.
#![forbid(unsafe_code)]

pub mod profile;
mod text;
pub mod top;

pub use text::{plain, plain_json};
