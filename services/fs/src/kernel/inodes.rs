//! The objects that the kernel knows, by their numbers.

use std::collections::HashMap;

use fuser::INodeNo;
use pagewell_rpc::lock;

use super::Kernel;
use crate::protocol::{Id, Pointer};

struct Inode {
    /// It leads to the object again after its replica has been dropped.
    pointer: Pointer,
    /// How often the kernel has been given it.
    lookups: u64,
    /// The operations that wait while the kernel keeps its names or pages locked.
    parked: u32,
    /// How many of this folder's entries had to be fetched.
    misses: u32,
    /// Its replica is held until the kernel forgets it.
    is_held: bool,
    /// How often it is open as a program that runs.
    runs: u32,
}

pub struct Inodes {
    inodes: HashMap<u64, Inode>,
    numbers: HashMap<Id, u64>,
    /// The operations that wait, wherever they do.
    parked: u32,
}

/// Counts as an operation that waits in some folders.
pub struct Parked(Kernel, [Option<INodeNo>; 2]);

impl Default for Inodes {
    fn default() -> Self {
        let mut inodes = Self { inodes: HashMap::new(), numbers: HashMap::new(), parked: 0 };
        inodes.give(&Pointer { id: Id::ROOT, golden: Vec::new() });
        inodes
    }
}

impl Inodes {
    pub fn pointer(&self, number: u64) -> Option<&Pointer> {
        self.inodes.get(&number).map(|inode| &inode.pointer)
    }

    pub fn known(&self, id: Id) -> Option<u64> {
        self.numbers.get(&id).copied()
    }

    /// It is the same on every peer and after every start, unless two that the kernel knows would share it.
    pub fn number(&self, id: Id) -> u64 {
        let first = id.0 as u64 >> u32::from(id != Id::ROOT);
        let free = || {
            (first.max(1)..)
                .find(|number| !self.inodes.contains_key(number))
                .expect("few are taken")
        };
        self.known(id).unwrap_or_else(free)
    }

    /// Takes in that the kernel is given an object. Returns its number, and whether it is new to the kernel.
    pub fn give(&mut self, pointer: &Pointer) -> (u64, bool) {
        let number = self.number(pointer.id);
        self.numbers.insert(pointer.id, number);
        let new = || Inode {
            pointer: pointer.clone(),
            lookups: 0,
            parked: 0,
            misses: 0,
            is_held: false,
            runs: 0,
        };
        let inode = self.inodes.entry(number).or_insert_with(new);
        inode.pointer.golden.clone_from(&pointer.golden);
        inode.lookups += 1;
        (number, inode.lookups == 1)
    }

    /// Returns whether the caller has to hold the replica, which it does once for an object that the kernel knows.
    pub fn hold(&mut self, id: Id) -> bool {
        let inode = self.numbers.get(&id).and_then(|number| self.inodes.get_mut(number));
        inode.is_some_and(|inode| !std::mem::replace(&mut inode.is_held, true))
    }

    /// Returns the object whose replica has to be released, if there is one.
    pub fn forget(&mut self, number: u64, lookups: u64) -> Option<Id> {
        let inode = self.inodes.get_mut(&number).filter(|inode| inode.pointer.id != Id::ROOT)?;
        inode.lookups = inode.lookups.saturating_sub(lookups);
        if inode.lookups > 0 {
            return None;
        }
        self.numbers.remove(&inode.pointer.id);
        self.inodes.remove(&number).filter(|inode| inode.is_held).map(|inode| inode.pointer.id)
    }

    /// Changes how often it is open as a program that runs, and returns that.
    pub fn add_runs(&mut self, number: u64, change: i32) -> u32 {
        self.inodes.get_mut(&number).map_or(0, |inode| {
            inode.runs = inode.runs.saturating_add_signed(change);
            inode.runs
        })
    }

    /// Counts a lookup that has to fetch, and returns how many there were.
    pub fn miss(&mut self, folder: u64) -> u32 {
        let Some(inode) = self.inodes.get_mut(&folder) else { return 0 };
        inode.misses = inode.misses.saturating_add(1);
        inode.misses
    }

    pub fn is_parked(&self, number: u64) -> bool {
        self.inodes.get(&number).is_some_and(|inode| inode.parked > 0)
    }

    pub fn is_any_parked(&self) -> bool {
        self.parked > 0
    }
}

impl Parked {
    pub fn new(kernel: &Kernel, folders: [Option<INodeNo>; 2]) -> Self {
        let parked = Self(kernel.clone(), folders);
        parked.count(1);
        parked
    }

    pub fn kernel(&self) -> &Kernel {
        &self.0
    }

    fn count(&self, change: i32) {
        let mut all = lock(&self.0.inodes);
        all.parked = all.parked.saturating_add_signed(change);
        for folder in self.1.into_iter().flatten() {
            all.inodes
                .entry(folder.0)
                .and_modify(|inode| inode.parked = inode.parked.saturating_add_signed(change));
        }
    }
}

impl Drop for Parked {
    fn drop(&mut self) {
        self.count(-1);
    }
}
