//! The pool: where pages are while they are not in the region.
//!
//! A frame is a range of addresses from a TLSF. Pages are moved into and out of it, so it takes
//! memory only while it is full. A full frame whose contents are no longer needed is kept as a
//! spare: reusing it saves the kernel freeing, finding and clearing the pages.
#![allow(unsafe_code)]

use pagewell_store::tlsf::{BlockId, Tlsf};
use pagewell_store::{CHUNK_BYTES, CHUNK_PAGES, PAGE_BYTES};
use rustix::io::Errno;

use crate::sys::memory::{Advice, Memory};
use crate::sys::report::{Reason, fatal};
use crate::sys::uffd::Uffd;

/// The pool takes addresses from the kernel in steps of this size.
const GROWTH_BYTES: usize = 64 << 20;

/// Frames for huge pages have addresses of their own, since only there the kernel may make one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Zone {
    Small,
    Huge,
}

/// Addresses of the pool, which its holder alone uses.
#[derive(Debug)]
pub struct Frame {
    address: usize,
    block: BlockId,
    pages: u8,
    zone: Zone,
}

impl Frame {
    pub fn memory(&self) -> Memory {
        Memory { address: self.address, bytes: self.pages() * PAGE_BYTES }
    }

    pub fn pages(&self) -> usize {
        self.pages.into()
    }

    /// Whether it is meant to hold one huge page.
    pub fn is_huge(&self) -> bool {
        self.zone == Zone::Huge && self.pages() == CHUNK_PAGES
    }

    /// Its page at `index`. No read from the disk may be filling it.
    pub fn page(&mut self, index: usize) -> &mut [u8] {
        &mut self.bytes()[index * PAGE_BYTES..][..PAGE_BYTES]
    }

    /// All of it, on the same terms.
    pub fn bytes(&mut self) -> &mut [u8] {
        let memory = self.memory();
        // SAFETY: the pool is never unmapped, and these addresses belong to this frame alone.
        unsafe { std::slice::from_raw_parts_mut(memory.pointer(), memory.bytes) }
    }

    fn discard(&self) {
        // SAFETY: callers own the frame, and have no use for its contents.
        unsafe { self.memory().discard() }.expect("the pool is private anonymous memory");
    }
}

pub struct Pool {
    zones: [Tlsf; 2],
    mappings: Vec<Memory>,
    /// Spare frames of small pages, by their length less one.
    small_spares: [Vec<Frame>; CHUNK_PAGES],
    /// One bit for each of those lists that is not empty.
    spare_lengths: u128,
    huge_spares: Vec<Frame>,
    spare_pages: usize,
}

impl Pool {
    pub fn new() -> Self {
        Self {
            zones: Default::default(),
            mappings: Vec::new(),
            small_spares: [const { Vec::new() }; CHUNK_PAGES],
            spare_lengths: 0,
            huge_spares: Vec::new(),
            spare_pages: 0,
        }
    }

    /// Registers the pool with the descriptor of a forked child.
    pub fn register(&self, uffd: &Uffd) -> Result<(), Errno> {
        self.mappings.iter().try_for_each(|&mapping| uffd.register_for_moves(mapping))
    }

    pub fn spare_pages(&self) -> usize {
        self.spare_pages
    }

    /// A frame without pages. It reads as zeros.
    pub fn take_empty(&mut self, pages: usize, huge: bool, uffd: &Uffd) -> Frame {
        let (zone, align) = if huge { (Zone::Huge, CHUNK_PAGES) } else { (Zone::Small, 1) };
        let block = loop {
            match self.zones[zone as usize].allocate(pages as u64, align as u64) {
                Some(block) => break block,
                None => self.grow(zone, uffd).unwrap_or_else(|error| {
                    let error = Reason(error);
                    fatal(format_args!(
                        "the pager cannot map more addresses ({error}): raise `ulimit -v` and `ulimit -d`, or lower the budget"
                    ))
                }),
            }
        };
        let address = self.zones[zone as usize].range(block).start as usize * PAGE_BYTES;
        let frame = Frame { address, block, pages: pages as u8, zone };
        if huge {
            // An empty page table that small pages left behind would stand in a huge page's way.
            frame.discard();
        }
        frame
    }

    fn grow(&mut self, zone: Zone, uffd: &Uffd) -> Result<(), Errno> {
        let mapping = Memory::map(GROWTH_BYTES, CHUNK_BYTES)?;
        mapping.advise(Advice::LinuxDontDump);
        if zone == Zone::Huge {
            mapping.advise(Advice::LinuxHugepage);
        }
        uffd.register_for_moves(mapping)?;
        self.mappings.push(mapping);
        let first = (mapping.address / PAGE_BYTES) as u64;
        self.zones[zone as usize].add_range(first..first + (GROWTH_BYTES / PAGE_BYTES) as u64);
        Ok(())
    }

    /// A full frame with old contents, if there is a spare that fits.
    pub fn take_spare(&mut self, pages: usize) -> Option<Frame> {
        let fitting = if pages == CHUNK_PAGES { 0 } else { self.spare_lengths >> (pages - 1) };
        let mut frame = match fitting {
            0 => self.pop_huge_spare()?,
            _ => self.pop_small_spare(pages - 1 + fitting.trailing_zeros() as usize),
        };
        if frame.pages() > pages {
            let rest = self.split(&mut frame, pages);
            self.keep_spare(rest);
        }
        Some(frame)
    }

    fn pop_huge_spare(&mut self) -> Option<Frame> {
        self.huge_spares.pop().inspect(|_| self.spare_pages -= CHUNK_PAGES)
    }

    fn pop_small_spare(&mut self, list: usize) -> Frame {
        let frame = self.small_spares[list].pop().expect("the list's bit is set");
        if self.small_spares[list].is_empty() {
            self.spare_lengths &= !(1 << list);
        }
        self.spare_pages -= frame.pages();
        frame
    }

    /// Leaves its first `pages` pages to `frame`, and returns the rest.
    pub fn split(&mut self, frame: &mut Frame, pages: usize) -> Frame {
        if frame.is_huge() {
            // This advice on a part of a huge page breaks it up. Otherwise no part could be freed.
            frame.memory().part(0, PAGE_BYTES).advise(Advice::LinuxCold);
        }
        let block = self.zones[frame.zone as usize].split(frame.block, pages as u64);
        let rest = Frame {
            address: frame.address + pages * PAGE_BYTES,
            block,
            pages: frame.pages - pages as u8,
            zone: frame.zone,
        };
        frame.pages = pages as u8;
        rest
    }

    /// Takes back a frame whose pages have all been moved away.
    pub fn release_empty(&mut self, frame: Frame) {
        self.zones[frame.zone as usize].free(frame.block);
    }

    /// Takes back a frame, and gives its pages to the kernel.
    pub fn release_full(&mut self, frame: Frame) {
        frame.discard();
        self.release_empty(frame);
    }

    /// Takes back a frame, and keeps its pages.
    pub fn keep_spare(&mut self, frame: Frame) {
        self.spare_pages += frame.pages();
        if frame.is_huge() {
            self.huge_spares.push(frame);
        } else {
            self.spare_lengths |= 1 << (frame.pages() - 1);
            self.small_spares[frame.pages() - 1].push(frame);
        }
    }

    /// Gives spares to the kernel until at most `pages` pages of them are left.
    pub fn shrink_spares(&mut self, pages: usize) {
        while self.spare_pages > pages {
            let frame = match self.spare_lengths {
                0 => self.pop_huge_spare().expect("there are spare pages"),
                lengths => self.pop_small_spare(lengths.ilog2() as usize),
            };
            self.release_full(frame);
        }
    }

    /// Panics if the spares and their count disagree.
    pub fn check_invariants(&self) {
        self.zones.iter().for_each(Tlsf::check_invariants);
        let spares = self.small_spares.iter().flatten().chain(&self.huge_spares);
        assert_eq!(self.spare_pages, spares.map(Frame::pages).sum());
    }
}
