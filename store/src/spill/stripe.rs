//! One spill file, and the extents in it.

use std::collections::VecDeque;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::PathBuf;

use rustix::fs::{self, FallocateFlags};
use rustix::process::{Resource, getrlimit};

use super::folder::{FolderError, create_file, usable_bytes};
use crate::disk::Location;
use crate::tlsf::{BlockId, Tlsf};
use crate::{CHUNK_BYTES, PAGE_BYTES, PageMask};

/// A file's length is set ahead in steps of this many extents: a write that extends a file waits
/// for all others, and a write into a hole does not.
const GROWTH_EXTENTS: u64 = 512;

/// Room for one chunk, each page at its own position. Pages never written take no space.
#[derive(Debug)]
pub(super) struct Extent {
    pub stripe: usize,
    pub block: BlockId,
    pub offset: u64,
    /// The pages that take space, whether or not they are still needed.
    pub occupied: PageMask,
    /// How many forks there had been when it was taken.
    pub born: u64,
}

pub(super) struct Stripe {
    pub folder: PathBuf,
    /// The file system, which other stripes may be on too.
    pub device: u64,
    /// A forked child makes its file on first use, since most children never spill.
    pub file: Option<OwnedFd>,
    /// The file of an ancestor, which is only read.
    pub inherited: bool,
    /// It lies in a store, and takes only the pages of that.
    pub is_annex: bool,
    pub occupied_bytes: u64,
    /// What more the file system is thought to take.
    pub usable_bytes: u64,
    /// Freed extents that keep their space for a while, since overwriting is cheaper than
    /// allocating. Each has the tick of its release.
    pub idle: VecDeque<(Extent, u64)>,
    space: Tlsf,
    length_extents: u64,
}

impl Stripe {
    pub fn new(folder: PathBuf) -> Self {
        let mut stripe = Self {
            device: fs::stat(&folder).map_or(0, |status| status.st_dev),
            usable_bytes: 0,
            folder,
            file: None,
            inherited: false,
            is_annex: false,
            occupied_bytes: 0,
            idle: VecDeque::new(),
            space: Tlsf::default(),
            length_extents: 0,
        };
        stripe.measure();
        stripe
    }

    /// Looks at the free space again.
    pub fn measure(&mut self) {
        let allowed = (most_extents() * CHUNK_BYTES as u64).saturating_sub(self.occupied_bytes);
        self.usable_bytes = usable_bytes(&self.folder).unwrap_or(self.usable_bytes).min(allowed);
    }

    /// Whether the limit on the size of a file keeps it from growing.
    pub fn is_at_most_length(&self) -> bool {
        self.length_extents >= most_extents()
    }

    pub fn open(&mut self) -> Result<(), FolderError> {
        if self.file.is_none() {
            self.file = Some(create_file(&self.folder)?);
        }
        Ok(())
    }

    pub fn locate(&self, extent: &Extent, position: usize) -> Location {
        let file = self.file.as_ref().expect("an extent's file is open").as_raw_fd();
        Location { file, offset: extent.offset + (position * PAGE_BYTES) as u64 }
    }

    /// An extent that takes no space yet, unless the file cannot grow.
    pub fn fresh_extent(&mut self, stripe: usize, born: u64) -> Option<Extent> {
        let block = self.space.allocate(1, 1).or_else(|| {
            self.grow()?;
            self.space.allocate(1, 1)
        })?;
        let offset = self.space.range(block).start * CHUNK_BYTES as u64;
        Some(Extent { stripe, block, offset, occupied: PageMask::NONE, born })
    }

    fn grow(&mut self) -> Option<()> {
        let length = (self.length_extents + GROWTH_EXTENTS).min(most_extents());
        if length <= self.length_extents {
            return None;
        }
        fs::ftruncate(self.file.as_ref()?, length * CHUNK_BYTES as u64).ok()?;
        self.space.add_range(self.length_extents..length);
        self.length_extents = length;
        Some(())
    }

    pub fn occupy(&mut self, extent: &mut Extent, pages: PageMask) {
        let bytes = bytes_of(pages - extent.occupied);
        extent.occupied |= pages;
        self.occupied_bytes += bytes;
        self.usable_bytes = self.usable_bytes.saturating_sub(bytes);
    }

    /// Gives the space of `pages` back to the file system now.
    pub fn punch(&mut self, extent: &mut Extent, pages: PageMask) {
        let Some(file) = &self.file else { return };
        let mut punched = PageMask::NONE;
        for stretch in (pages & extent.occupied).stretches() {
            let offset = extent.offset + (stretch.start * PAGE_BYTES) as u64;
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            if fs::fallocate(file, flags, offset, (stretch.len() * PAGE_BYTES) as u64).is_ok() {
                punched |= PageMask::range(stretch);
            }
        }
        self.vacate(extent, punched);
    }

    pub fn vacate(&mut self, extent: &mut Extent, pages: PageMask) {
        let bytes = bytes_of(pages & extent.occupied);
        extent.occupied -= pages;
        self.occupied_bytes -= bytes;
        self.usable_bytes += bytes;
    }

    /// Takes back an extent that nothing refers to.
    pub fn release(&mut self, extent: Extent, tick: u64) {
        if extent.occupied.is_empty() {
            self.space.free(extent.block);
        } else {
            self.idle.push_back((extent, tick));
        }
    }
}

fn most_extents() -> u64 {
    getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX) / CHUNK_BYTES as u64
}

pub(super) fn bytes_of(pages: PageMask) -> u64 {
    (pages.count() * PAGE_BYTES) as u64
}
