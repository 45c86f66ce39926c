//! Lets one thread at a time fetch a part, so that the others find it there.

use std::collections::BTreeSet;
use std::sync::{Condvar, Mutex, PoisonError};

use pagewell_rpc::lock;

use crate::ids::PartKey;

#[derive(Default)]
pub struct Turns {
    taken: Mutex<BTreeSet<PartKey>>,
    freed: Condvar,
}

pub struct Turn<'a>(&'a Turns, PartKey);

impl Turns {
    pub fn take(&self, key: PartKey) -> Turn<'_> {
        drop(
            self.freed
                .wait_while(lock(&self.taken), |taken| !taken.insert(key))
                .unwrap_or_else(PoisonError::into_inner),
        );
        Turn(self, key)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        lock(&self.0.taken).remove(&self.1);
        self.0.freed.notify_all();
    }
}
