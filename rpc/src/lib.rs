//! Frames, calls and streams between Pagewell's processes. It carries bytes, and knows nothing of what they mean.
//!
//! This crate is internal to Pagewell and changes without notice. Applications depend on `pagewell-sets`.
#![forbid(unsafe_code)]

mod answer;
mod call;
#[cfg(feature = "tls")]
mod cipher;
mod client;
mod connection;
mod frame;
mod hello;
mod limits;
mod outlet;
mod server;
mod socket;
#[cfg(feature = "tls")]
pub mod tls;
mod wire;

use std::io;

pub use answer::Service;
pub use call::{Call, MOST_ITEM_BYTES};
pub use client::Client;
pub use connection::{CALLER_WINDOW_BYTES, MOST_CALLS, SERVER_WINDOW_BYTES};
pub use frame::{MOST_FRAME_BYTES, decode, encode};
pub use limits::{Cancellation, Limits};
pub use server::{MOST_CONNECTIONS, MOST_STRANGERS, Server};

/// Why a connection or a call has failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The peer has gone.
    #[error("the connection is closed")]
    Closed,
    /// The peer is no Pagewell, or has sent nonsense.
    #[error("the peer does not speak Pagewell's protocol")]
    Garbled,
    /// The peer is another release.
    #[error("the peer speaks version {theirs} of the protocol, and this release version {ours}")]
    Version {
        /// This end's.
        ours: u32,
        /// The other's.
        theirs: u32,
    },
    /// See [`MOST_FRAME_BYTES`] and [`MOST_ITEM_BYTES`].
    #[error("a message of {0} bytes is too long to be sent")]
    Oversized(usize),
    /// The peer belongs to another user.
    #[error("the other end belongs to another user")]
    Stranger,
    /// The peer's key is from another authority, or for another role.
    #[error("the other end has no key of this cluster for its role")]
    WrongKey,
    /// The same for this end's, or it has been revoked.
    #[error("the key is refused: it is revoked, or from another cluster")]
    Refused,
    /// The server has as many connections as it takes.
    #[error("it has too many connections")]
    Crowded,
    /// The call's deadline has passed.
    #[error("the answer has not come in time")]
    Late,
    /// The caller has given up.
    #[error("the call was cancelled")]
    Cancelled,
    /// The server has replied, and takes no more items.
    #[error("the peer has ended the call early")]
    Answered,
    /// The peer has shown no sign of life for too long.
    #[error("the peer does not answer")]
    Silent,
    /// The kernel's refusal.
    #[error("{0}")]
    System(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::*;
        match error.kind() {
            UnexpectedEof | BrokenPipe | ConnectionReset => Self::Closed,
            WouldBlock | TimedOut => Self::Silent,
            _ => Self::System(error.to_string()),
        }
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(error: rustix::io::Errno) -> Self {
        io::Error::from(error).into()
    }
}

/// Locks even after a panic, for data whose owner marks such a failure by itself.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
