//! Futexes. They take no lock and leave `errno` alone, so a signal handler can use them.
#![forbid(unsafe_code)]

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rustix::io::Errno;
use rustix::thread::futex::{self, Flags, Timespec};

/// Sleeps if `word` holds `value`. Returns false if the time has run out. It may end early.
pub fn wait_while(word: &AtomicU32, value: u32, time: Option<Duration>) -> bool {
    let time = time.and_then(|time| Timespec::try_from(time).ok());
    futex::wait(word, Flags::PRIVATE, value, time.as_ref()) != Err(Errno::TIMEDOUT)
}

pub fn wake_all(word: &AtomicU32) {
    let _ = futex::wake(word, Flags::PRIVATE, i32::MAX as u32);
}

/// Wakes the one thread that waits for it, now or the next time.
#[derive(Default)]
pub struct Bell(AtomicU32);

impl Bell {
    pub fn ring(&self) {
        if self.0.swap(1, SeqCst) == 0 {
            wake_all(&self.0);
        }
    }

    pub fn wait(&self, time: Duration) {
        wait_while(&self.0, 0, Some(time));
        self.0.swap(0, SeqCst);
    }
}
