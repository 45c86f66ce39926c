//! Frames and calls between Pagewell's processes. It carries bytes, and knows nothing of what they mean.
//!
//! This crate is internal to Pagewell and changes without notice. Applications depend on `pagewell-sets`.
#![forbid(unsafe_code)]

mod client;
mod frame;
mod hello;
mod server;
mod socket;

use std::io;

pub use client::Client;
pub use frame::MOST_FRAME_BYTES;
pub use server::{MOST_CALLS, MOST_CONNECTIONS, Server, Service};

/// Why a connection or a call has failed.
#[derive(Clone, Debug, thiserror::Error)]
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
    /// See [`MOST_FRAME_BYTES`].
    #[error("a message of {0} bytes is longer than the {MOST_FRAME_BYTES} that a frame holds")]
    Oversized(usize),
    /// The peer belongs to another user.
    #[error("the other end belongs to another user")]
    Stranger,
    /// The peer has not introduced itself in time.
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
