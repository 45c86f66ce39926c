//! Where each row lies, and who sends what after a change. Nothing here does I/O, so it can be simulated.

mod record;
#[cfg(test)]
mod simulation;
mod site;
mod spread;
mod transfer;

pub use record::{EVERYWHERE, Layout, Record, Scheme, Shard, Unusable};
pub use site::Site;
pub use transfer::{Duty, Sent, Shortfall, Transfer};
