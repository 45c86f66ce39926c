//! Deadlines and cancellation.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::Error;

/// Ends the calls that watch it, from any thread. Clones are the same.
#[derive(Clone, Debug, Default)]
pub struct Cancellation(Arc<AtomicBool>);

/// When a call is given up.
#[derive(Clone, Debug, Default)]
pub struct Limits {
    /// The server is told of it too.
    pub deadline: Option<Instant>,
    /// It is noticed within a twentieth of a second.
    pub cancellation: Option<Cancellation>,
}

impl Cancellation {
    /// It cannot be undone.
    pub fn cancel(&self) {
        self.0.store(true, Relaxed);
    }

    /// Whether that has been called.
    pub fn is_cancelled(&self) -> bool {
        self.0.load(Relaxed)
    }
}

impl Limits {
    /// A deadline so far from now.
    pub fn within(time: Duration) -> Self {
        Self { deadline: Some(Instant::now() + time), cancellation: None }
    }

    /// Fails once one of them is reached.
    pub fn check(&self) -> Result<(), Error> {
        if self.deadline.is_some_and(|time| Instant::now() > time) {
            return Err(Error::Late);
        }
        let is_cancelled = self.cancellation.as_ref().is_some_and(Cancellation::is_cancelled);
        if is_cancelled { Err(Error::Cancelled) } else { Ok(()) }
    }
}
