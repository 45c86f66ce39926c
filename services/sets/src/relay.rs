//! Spares a writer the round trips to its node: another thread seals its full pages, and gets the next one ahead.
//!
//! The writer has to be its set's only one, since a page that it has not needed is taken off the set's end.

use std::sync::Mutex;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use crate::error::{Error, Failure, Result};
use crate::link::{Blank, Handle};
use crate::protocol::Filling;

pub type Inspector = Box<dyn FnMut(&[u8]) + Send + Sync>;

pub struct Relay {
    /// It is shown all that is written, in order, while that is still in the cache.
    pub inspect: Inspector,
    errands: SyncSender<Errand>,
    blanks: Mutex<Receiver<Result<Blank>>>,
    is_expecting: bool,
}

enum Errand {
    Fetch,
    Seal(Blank, Filling),
}

fn gone() -> Error {
    Error::invalid("the thread that seals pages has ended")
}

impl Relay {
    /// Also returns the work of the other thread, which ends after this is dropped.
    #[cfg_attr(not(feature = "files"), allow(dead_code))]
    pub fn new<'a>(
        handle: &'a Handle,
        failure: &'a Failure,
        inspect: Inspector,
    ) -> (Self, impl FnOnce() + Send + 'a) {
        let ((errands, queue), (fetched, blanks)) = (sync_channel(2), sync_channel(1));
        let serve = move || {
            for errand in queue {
                match errand {
                    Errand::Fetch => drop(fetched.send(handle.blank(None))),
                    Errand::Seal(page, filling) => drop(failure.note(page.seal(filling))),
                }
            }
        };
        (Self { inspect, errands, blanks: Mutex::new(blanks), is_expecting: false }, serve)
    }

    pub fn seal(&self, page: Blank, filling: Filling) -> Result<()> {
        self.errands.send(Errand::Seal(page, filling)).map_err(|_| gone())
    }

    /// The page that has been fetched ahead, if one has.
    pub fn take(&mut self) -> Option<Result<Blank>> {
        std::mem::take(&mut self.is_expecting)
            .then(|| crate::lock(&self.blanks).recv().map_err(|_| gone())?)
    }

    pub fn fetch(&mut self) {
        self.is_expecting = self.errands.send(Errand::Fetch).is_ok();
    }

    pub fn withdraw(&mut self) -> Result<()> {
        self.take().and_then(Result::ok).map_or(Ok(()), Blank::withdraw)
    }
}
