//! The reserved addresses that are paged, and what all threads know about each chunk of them.
#![allow(unsafe_code)]

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64};

use pagewell_store::{CHUNK_BYTES, CHUNK_PAGES, PAGE_BYTES, PageMask};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use crate::access::AccessLock;
use crate::array::SparseArray;
use crate::policy::{MOST_SETS, SetId};
use crate::sys::memory::{Advice, Memory};
use crate::units::{Chunk, Page, Span};
use crate::usage::Usage;

/// The most that one process can allocate.
pub const MOST_REGION_BYTES: usize = 16 << 40;
const LEAST_REGION_BYTES: usize = 64 << 20;
/// Addresses become usable in steps of this many pages.
const OPENING_PAGES: usize = 32 * CHUNK_PAGES;

/// What is shared about one chunk. It starts as zero bits.
pub(crate) struct Shared {
    pub usage: Usage,
    set: AtomicU16,
    /// A hint that touching a page may read the disk.
    pub spilled: AtomicBool,
    is_listed: AtomicBool,
    /// It has had no access since it was claimed, so nothing is mapped there.
    is_reserved: AtomicBool,
    /// It is the kernel's for good, and may have anything in it, or nothing.
    is_surrendered: AtomicBool,
    /// A hint of the pages that are not readable and writable, or not in use. They cannot move.
    irregular: [AtomicU64; 2],
    /// The next in the list of chunks with freed pages: its number plus one, or zero.
    next_listed: AtomicU32,
}

pub(crate) struct Region {
    pub memory: Memory,
    pub access: AccessLock,
    chunks: SparseArray<Shared>,
    /// Pages below this can be touched. Keeping the rest shut keeps it out of the kernel's accounts.
    open_pages: AtomicU32,
    first_listed: AtomicU32,
    has_surrendered: AtomicBool,
    /// A pipe or a socket may refer to any page, so no frame can be filled with other contents.
    pub has_lent_pages: AtomicBool,
    /// The program locks all of its memory, so none may be mapped from a file.
    pub is_all_locked: AtomicBool,
    /// Sets that have a new owner, so that their history means nothing.
    renewed: [AtomicBool; MOST_SETS],
}

impl Region {
    /// Reserves as much as the kernel gives, and at most half of a limit on addresses.
    pub fn reserve() -> Result<Self, Errno> {
        let allowed =
            getrlimit(Resource::As).current.map_or(usize::MAX, |limit| limit as usize / 2);
        let mut bytes = MOST_REGION_BYTES.min(allowed).max(LEAST_REGION_BYTES);
        let memory = loop {
            match Memory::reserve(bytes - bytes % CHUNK_BYTES, CHUNK_BYTES) {
                Err(_) if bytes / 2 >= LEAST_REGION_BYTES => bytes /= 2,
                result => break result?,
            }
        };
        // Huge pages arrive by moves. Otherwise the kernel would clear one for each fault, in vain.
        memory.advise(Advice::LinuxNoHugepage);
        // A core dump would wait for a handler that is already dead.
        memory.advise(Advice::LinuxDontDump);
        // SAFETY: zero bits are a valid `Shared`.
        let chunks = unsafe { SparseArray::reserve(memory.bytes / CHUNK_BYTES) }?;
        let renewed = [const { AtomicBool::new(false) }; MOST_SETS];
        Ok(Self {
            memory,
            access: AccessLock::default(),
            chunks,
            open_pages: AtomicU32::new(0),
            first_listed: AtomicU32::new(0),
            has_surrendered: AtomicBool::new(false),
            has_lent_pages: AtomicBool::new(false),
            is_all_locked: AtomicBool::new(false),
            renewed,
        })
    }

    pub fn whole(&self) -> Span {
        Span::new(Page(0), self.memory.bytes / PAGE_BYTES)
    }

    /// The pages that can be touched.
    pub fn opened(&self) -> Span {
        Span { start: Page(0), end: Page(self.open_pages.load(Acquire)) }
    }

    /// Lets all pages below `end` be touched.
    pub fn open_until(&self, end: Page) -> Result<(), Errno> {
        let start = self.opened().end;
        if end > start {
            let end = Page(end.0.next_multiple_of(OPENING_PAGES as u32)).min(self.whole().end);
            self.chunks.open(end.chunk().0 as usize)?;
            self.memory_of(Span { start, end }).allow_access()?;
            self.open_pages.fetch_max(end.0, AcqRel);
        }
        Ok(())
    }

    pub fn memory_of(&self, span: Span) -> Memory {
        self.memory.part(span.start.0 as usize * PAGE_BYTES, span.bytes())
    }

    pub fn page_at(&self, address: usize) -> Page {
        debug_assert!(self.memory.contains(address));
        Page(((address - self.memory.address) / PAGE_BYTES) as u32)
    }

    /// The pages that `memory` touches, as far as they are open.
    pub fn span_of(&self, memory: Memory) -> Span {
        let inside = self.memory_of(self.opened()).overlap(memory);
        inside.map_or(Span::new(Page(0), 0), |inside| Span {
            start: self.page_at(inside.address),
            end: self.page_at(inside.end() - 1) + 1,
        })
    }

    pub fn is_surrendered(&self, chunk: Chunk) -> bool {
        self.chunks.get(chunk.0 as usize).is_some_and(|shared| shared.is_surrendered.load(Acquire))
    }

    pub fn surrender(&self, chunk: Chunk) {
        let memory = self.memory_of(chunk.span(0..CHUNK_PAGES));
        memory.advise(Advice::LinuxDoFork);
        memory.advise(Advice::LinuxDoDump);
        self.shared(chunk).is_surrendered.store(true, Release);
        self.has_surrendered.store(true, Release);
    }

    /// Cuts `memory` into pieces, and says of each whether it is ours: in the region, and not surrendered.
    pub fn pieces(&self, mut memory: Memory) -> impl Iterator<Item = (Memory, bool)> {
        let mixed_until = if self.has_surrendered.load(Acquire) {
            self.memory_of(self.opened()).end()
        } else {
            0
        };
        let is_ours = move |address| {
            self.memory.contains(address) && !self.is_surrendered(self.page_at(address).chunk())
        };
        let next_border = move |address: usize| match address {
            _ if address < self.memory.address => self.memory.address,
            _ if address < mixed_until => (address + 1).next_multiple_of(CHUNK_BYTES),
            _ if address < self.memory.end() => self.memory.end(),
            _ => usize::MAX,
        };
        std::iter::from_fn(move || {
            let kind = (memory.bytes > 0).then(|| is_ours(memory.address))?;
            let mut end = next_border(memory.address);
            while end < memory.end() && is_ours(end) == kind {
                end = next_border(end);
            }
            let piece = memory.part(0, end.min(memory.end()) - memory.address);
            memory = memory.after(piece.bytes);
            Some((piece, kind))
        })
    }

    /// All of it that is not surrendered.
    pub fn own_pieces(&self) -> impl Iterator<Item = Memory> {
        self.pieces(self.memory).filter_map(|(piece, is_ours)| is_ours.then_some(piece))
    }

    /// Advises all of it that is not surrendered.
    pub fn advise(&self, advice: Advice) {
        for piece in self.own_pieces() {
            piece.advise(advice);
        }
    }

    pub fn irregular(&self, chunk: Chunk) -> PageMask {
        let [low, high] =
            self.shared(chunk).irregular.each_ref().map(|half| u128::from(half.load(Relaxed)));
        if self.is_surrendered(chunk) { PageMask::ALL } else { PageMask(high << 64 | low) }
    }

    pub fn set_irregular(&self, chunk: Chunk, pages: PageMask, is_irregular: bool) {
        for (half, bits) in
            self.shared(chunk).irregular.iter().zip([pages.0 as u64, (pages.0 >> 64) as u64])
        {
            if is_irregular {
                half.fetch_or(bits, Relaxed)
            } else {
                half.fetch_and(!bits, Relaxed)
            };
        }
    }

    /// Whether `memory` is readable and writable, apart from the pages that it only reaches into.
    pub fn is_plain(&self, memory: Memory) -> bool {
        self.span_of(memory.whole_pages())
            .parts()
            .all(|(chunk, pages)| (pages & self.irregular(chunk)).is_empty())
    }

    pub fn set_reserved(&self, chunk: Chunk, is_reserved: bool) {
        self.shared(chunk).is_reserved.store(is_reserved, Relaxed);
    }

    /// Whether the program has any use for `chunk`.
    pub fn is_in_use(&self, chunk: Chunk) -> bool {
        let shared = self.shared(chunk);
        !(shared.is_reserved.load(Relaxed)
            || self.is_surrendered(chunk)
            || shared.usage.live().is_empty())
    }

    pub fn set_spilled(&self, chunk: Chunk, is_spilled: bool) {
        self.shared(chunk).spilled.store(is_spilled, Relaxed);
    }

    pub fn shared(&self, chunk: Chunk) -> &Shared {
        &self.chunks[chunk.0 as usize]
    }

    pub fn set_of(&self, chunk: Chunk) -> SetId {
        SetId(self.shared(chunk).set.load(Relaxed))
    }

    pub fn assign(&self, chunk: Chunk, set: SetId) {
        self.shared(chunk).set.store(set.0, Relaxed);
    }

    pub fn renew(&self, set: SetId) {
        self.renewed[set.index()].store(true, Relaxed);
    }

    pub fn take_renewal(&self, set: SetId) -> bool {
        let flag = &self.renewed[set.index()];
        flag.load(Relaxed) && flag.swap(false, Relaxed)
    }

    /// Notes that `chunk` has freed pages.
    pub fn list_freed(&self, chunk: Chunk) {
        let shared = self.shared(chunk);
        if !shared.is_listed.swap(true, AcqRel) {
            let _ = self.first_listed.fetch_update(Release, Relaxed, |next| {
                shared.next_listed.store(next, Relaxed);
                Some(chunk.0 + 1)
            });
        }
    }

    /// Takes the chunks that were noted. The caller must visit them all.
    pub fn take_freed(&self) -> impl Iterator<Item = Chunk> {
        let mut next = if self.first_listed.load(Relaxed) == 0 {
            0
        } else {
            self.first_listed.swap(0, Acquire)
        };
        std::iter::from_fn(move || {
            let chunk = Chunk(next.checked_sub(1)?);
            let shared = self.shared(chunk);
            next = shared.next_listed.load(Relaxed);
            // A swap, so that we see the frees of every thread that found it listed.
            shared.is_listed.swap(false, AcqRel);
            Some(chunk)
        })
    }
}
