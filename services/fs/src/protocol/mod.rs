//! All that peers agree on, and how. It does no I/O, and time is an argument, so a simulation runs it as it is.
//!
//! `docs/design-services.md` says why it is built this way.

mod clock;
mod fact;
mod ids;
mod members;
mod message;
mod name;
mod peer;
mod replica;
mod state;
#[cfg(test)]
mod tests;

pub use clock::Dot;
pub use fact::{
    Access, Contents, Entry, Fact, Kind, MOST_INLINE_BYTES, Pointer, Time, Tree, Trouble,
};
pub use ids::{Id, PeerId};
pub use members::{Card, Roster, Voucher, is_vouched_for, vouch};
pub use message::Message;
pub use name::{MOST_NAME_BYTES, Name};
pub use peer::{
    Batch, Change, Choice, Fill, MOST_WAVE_TIME, New, Output, Peer, Refusal, Stale, Urgency,
};
pub use replica::{Record, Replica};
