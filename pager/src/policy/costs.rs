//! What the disk takes, as measured.

use std::time::Duration;

/// A transfer of at least this many pages runs at the disk's streaming rate.
const LARGE_PAGES: usize = 16;

/// Nanoseconds for each page of one kind of transfer.
#[derive(Clone, Copy)]
pub struct Rate {
    small: f64,
    large: f64,
}

impl Default for Rate {
    /// A common SSD, until the first transfers have been timed.
    fn default() -> Self {
        Self { small: 100_000.0, large: 15_000.0 }
    }
}

impl Rate {
    /// That of a disk that takes `nanoseconds` for each page, however many come at once.
    pub fn even(nanoseconds: f64) -> Self {
        Self { small: nanoseconds, large: nanoseconds }
    }
    /// Takes in that the disk spent `time` on a transfer of `pages`.
    pub fn record(&mut self, pages: usize, time: Duration) {
        let average = if pages < LARGE_PAGES { &mut self.small } else { &mut self.large };
        // One stall must not upset the policy for long.
        let sample = (time.as_nanos() as f64 / pages as f64).min(16.0 * *average);
        *average = (*average + (sample - *average) / 32.0).max(1.0);
    }

    pub fn per_page(&self, transfer_pages: usize) -> f64 {
        if transfer_pages < LARGE_PAGES { self.small } else { self.large }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Costs {
    pub read: Rate,
    pub write: Rate,
}
