//! Tells the kernel what other peers have changed.
//!
//! Dropping names and pages takes locks which an operation may hold. So one thread does nothing else, and passes
//! over an inode while an operation waits in it.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fuser::INodeNo;
use pagewell_rpc::lock;

use super::Kernel;
use crate::engine::Notice;
use crate::host::spawn;
use crate::protocol::{Id, Stale};

const PAUSE: Duration = Duration::from_millis(2);
/// What waits for earlier notices does so no longer while an operation waits too. Two peers could else wait for each other.
const BRIEF_HOLDING: Duration = Duration::from_millis(250);
/// Otherwise the kernel is only slow, and giving up would let a strong write return too early.
const MOST_HOLDING: Duration = Duration::from_secs(3);

/// The number of a notice, its object and that one's inode, and what is left to do.
type Chore = (u64, Id, u64, Stale);
/// The numbers of the notices that have not been heeded.
type Open = Mutex<BTreeSet<u64>>;

impl Kernel {
    /// Has the kernel ask again for an inode's attributes. It takes no lock.
    pub(super) fn outdate(&self, inode: INodeNo) {
        let _ = self.notifier.get().map(|notifier| notifier.inval_inode(inode, -1, 0));
    }

    /// Returns once the kernel has written what mappings have changed in a file, which it does before it drops a
    /// page. That takes the threads that serve requests, so none of those may call this.
    pub(super) fn write_back(&self, inode: INodeNo) {
        let _ = self.notifier.get().map(|notifier| notifier.inval_inode(inode, 0, 0));
    }

    /// The same for all files.
    pub fn write_all_back(&self) {
        let ids = self.engine.lock().written();
        for id in ids {
            let known = lock(&self.inodes).known(id);
            known.inspect(|&inode| self.write_back(INodeNo(inode)));
        }
    }

    pub fn heed(&self, notices: Receiver<Notice>) -> std::io::Result<()> {
        let ((chores, waiting), open) = (mpsc::channel(), Arc::<Open>::default());
        let (kernel, shared) = (self.clone(), Arc::clone(&open));
        spawn("forget", move || kernel.drop_caches(waiting, &shared))?;
        let kernel = self.clone();
        spawn("notify", move || kernel.dispatch(notices, chores, &open))
    }

    fn dispatch(&self, notices: Receiver<Notice>, chores: mpsc::Sender<Chore>, open: &Open) {
        let mut held = VecDeque::<(u64, Instant, Notice)>::new();
        for number in 0.. {
            match notices.recv_timeout(if held.is_empty() { Duration::MAX } else { PAUSE }) {
                Ok(Notice::Stale(id, stale)) => {
                    let known = lock(&self.inodes).known(id);
                    known.inspect(|&inode| self.outdate(INodeNo(inode)));
                    match known {
                        Some(inode) if stale.has_contents || !stale.names.is_empty() => {
                            lock(open).insert(number);
                            let _ = chores.send((number, id, inode, stale));
                        }
                        _ if stale.has_contents || !stale.names.is_empty() => {
                            let mut state = self.engine.lock();
                            if stale.has_contents {
                                state.heed(id);
                            }
                            stale.names.into_iter().for_each(|name| state.heed_name(id, name));
                        }
                        _ => {}
                    }
                }
                Ok(notice) => held.push_back((number, Instant::now(), notice)),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            let is_blocked = !held.is_empty() && lock(&self.inodes).is_any_parked();
            let patience = if is_blocked { BRIEF_HOLDING } else { MOST_HOLDING };
            let is_due = |(number, since, _): &mut (u64, Instant, Notice)| {
                since.elapsed() > patience || lock(open).first().is_none_or(|first| first > number)
            };
            while let Some((_, _, notice)) = held.pop_front_if(is_due) {
                match notice {
                    Notice::Send(to, message) => self.engine.lock().send(&self.engine, to, message),
                    Notice::Mark(mark) => drop(mark),
                    Notice::Stale(..) => unreachable!("it is not held"),
                }
            }
        }
    }

    /// Returns whether it is done.
    fn try_chore(&self, (_, id, inode, stale): &mut Chore) -> bool {
        let (notifier, is_free) = (self.notifier.wait(), || !lock(&self.inodes).is_parked(*inode));
        if stale.has_contents && is_free() {
            let _ = notifier.inval_inode(INodeNo(*inode), 0, 0);
            stale.has_contents = false;
            self.engine.lock().heed(*id);
        }
        while is_free()
            && let Some(name) = stale.names.pop_first()
        {
            let _ = notifier.inval_entry(INodeNo(*inode), OsStr::from_bytes(name.bytes()));
            self.engine.lock().heed_name(*id, name);
        }
        !stale.has_contents && stale.names.is_empty()
    }

    fn drop_caches(&self, chores: Receiver<Chore>, open: &Open) {
        let mut left = Vec::new();
        loop {
            match chores.recv_timeout(if left.is_empty() { Duration::MAX } else { PAUSE }) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => left.extend(first.into_iter().chain(chores.try_iter())),
            }
            left.retain_mut(|chore| !(self.try_chore(chore) && lock(open).remove(&chore.0)));
        }
    }
}
