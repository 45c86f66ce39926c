//! The public face of a store.
#![forbid(unsafe_code)]

use std::io::{Read, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use pagewell_store::content::{self, BlockSize};

use super::{Listing, Reclaimed, Region, Result, Snapshot, Verdict};

/// A folder of named snapshots and regions, which keeps each distinct block once.
///
/// Any number of threads and processes can use one at a time. A name is any text of 1 to 1,024 bytes.
///
/// ```
/// # let folder = tempfile::tempdir_in("/var/tmp")?;
/// # let (path, file) = (folder.path().join("store"), folder.path().join("file"));
/// # std::fs::write(&file, "contents")?;
/// let store = pagewell::persistent::Store::open_or_create(path)?;
/// store.import("monday", file)?;
/// assert_eq!(&store.open_snapshot("monday")?[..], b"contents");
/// assert!(store.verify()?.is_sound());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Store(content::Store);

impl Store {
    fn new(store: content::Store) -> Self {
        super::paged::fit_budget();
        Self(store)
    }

    /// Opens a store, and makes it first if the folder is missing or empty.
    pub fn open_or_create(path: impl AsRef<Path>) -> Result<Self> {
        content::Store::create(path.as_ref()).map(Self::new)
    }

    /// Opens a store that exists. Reading one needs no right to write.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        content::Store::open(path.as_ref()).map(Self::new)
    }

    /// Sets the block size of what is created or imported through this handle: a power of two from 16 KiB
    /// to 2 MiB. The default is 64 KiB. Only blocks of one size are shared.
    pub fn with_block_size(mut self, bytes: usize) -> Result<Self> {
        self.0.block_size = BlockSize::new(bytes as u64)?;
        Ok(self)
    }

    /// Has long work call `report` with the bytes that are done, and how many there are if that is known.
    pub fn with_progress(
        mut self,
        report: impl Fn(u64, Option<u64>) + Send + Sync + 'static,
    ) -> Self {
        self.0.progress = Some(Arc::new(report));
        self
    }

    /// Makes a region of so many zeros, and commits it.
    pub fn create_region(&self, name: &str, bytes: usize) -> Result<Region> {
        Region::create(&self.0, name, bytes)
    }

    /// Opens a region at its last commit, as its one writer.
    pub fn open_region(&self, name: &str) -> Result<Region> {
        Region::open(&self.0, name)
    }

    /// Opens a snapshot, or the last commit of a region, for reading.
    pub fn open_snapshot(&self, name: &str) -> Result<Snapshot> {
        Snapshot::open(&self.0, name)
    }

    /// Makes the region `name` from a snapshot or from the last commit of a region. No block is copied.
    pub fn branch(&self, from: &str, name: &str) -> Result<Region> {
        Region::branch(&self.0, from, name)
    }

    /// Makes a snapshot of a file, a pipe or a device.
    pub fn import(&self, name: &str, path: impl AsRef<Path>) -> Result<()> {
        self.0.import(name, path.as_ref())
    }

    /// The same for the rest of a stream.
    pub fn import_from(&self, name: &str, stream: impl Read + Send) -> Result<()> {
        self.0.import_stream(name, stream, Path::new("the input"))
    }

    /// Writes a snapshot, or the last commit of a region, to a file. That appears or is replaced only
    /// once it is whole and durable, and has holes for the blocks of zeros.
    pub fn export(&self, name: &str, path: impl AsRef<Path>) -> Result<()> {
        self.0.export(name, path.as_ref())
    }

    /// The same into a stream, which gets no byte that has not been verified.
    pub fn export_to(&self, name: &str, stream: impl Write) -> Result<()> {
        self.0.export_stream(name, stream, Path::new("the output"))
    }

    /// All snapshots and regions, the oldest first.
    pub fn list(&self) -> Result<Vec<Listing>> {
        self.0.list()
    }

    /// The ranges of the blocks in which two names differ, and what only the longer has.
    pub fn diff(&self, one: &str, other: &str) -> Result<Vec<Range<u64>>> {
        self.0.diff(one, other)
    }

    /// Takes a name away. Those who have it open read on, and [`Store::gc`] frees its space.
    pub fn remove(&self, name: &str) -> Result<()> {
        self.0.remove(name)
    }

    /// Reads and checks all that the names lead to.
    pub fn verify(&self) -> Result<Verdict> {
        self.0.verify()
    }

    /// Frees what no name and no reader holds. Commits and imports take turns with it, and readers go on.
    pub fn gc(&self) -> Result<Reclaimed> {
        self.0.gc()
    }

    /// The sum of the lengths of its files.
    pub fn stored_bytes(&self) -> Result<u64> {
        self.0.stored_bytes()
    }
}

impl std::fmt::Debug for Store {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.debug_tuple("Store").field(&self.0.path()).finish()
    }
}
