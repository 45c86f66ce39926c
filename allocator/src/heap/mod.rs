//! The heap that all threads share.
//!
//! ```text
//! small   up to 64 KiB   an object of a slab, from an arena
//! medium  below 4 MiB    pages of a segment, from a space
//! large                  whole chunks, from the region's addresses
//! ```
//!
//! Locks are taken in that order. Callers have entered [`crate::thread::Books`].

pub mod arena;
pub mod class;
pub mod directory;
pub mod large;
mod slab;
pub mod space;

use std::io;
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pagewell_pager::{CHUNK_BYTES, Memory, PAGE_BYTES, Page, Pager, SetId, processors, warn};

use crate::locks::lock;
use arena::Arena;
use class::{Class, LEAST_PAGES, MOST_SMALL_BYTES};
use directory::{Directory, Extent, Kind};
use large::{Addresses, LEAST_LARGE_BYTES};
use space::Space;

/// The locality sets of all that is not large: tiny objects, other small ones, and medium blocks.
const GROUPS: usize = SetId::GROUPS.end;
const MOST_TINY_BYTES: usize = 512;
const MOST_ARENAS: usize = 64;

pub struct Heap {
    pub pager: Pager,
    pub region: Memory,
    pub directory: Directory,
    pub arenas: Box<[Arena]>,
    pub spaces: [Space; GROUPS],
    pub addresses: Mutex<Addresses>,
    next_arena: AtomicUsize,
}

#[cold]
pub fn invalid_pointer(pointer: *mut u8) -> ! {
    warn(format_args!(
        "the program freed {pointer:p}, which is not allocated: it was freed twice, or never came from the heap"
    ));
    std::process::abort()
}

impl Heap {
    pub fn reserve() -> io::Result<Self> {
        let pager = Pager::reserve()?;
        let region = pager.memory_of(pager.whole());
        Ok(Self {
            directory: Directory::reserve(pager.whole().pages())?,
            arenas: (0..(4 * processors()).min(MOST_ARENAS))
                .map(|number| Arena::new(number as u8))
                .collect(),
            spaces: std::array::from_fn(|group| Space::new(SetId(group as u16))),
            addresses: Mutex::new(Addresses::new(region)),
            next_arena: AtomicUsize::new(0),
            region,
            pager,
        })
    }

    pub fn pointer_to(&self, page: Page) -> *mut u8 {
        self.region.pointer().wrapping_add(page.0 as usize * PAGE_BYTES)
    }

    pub fn page_at(&self, address: usize) -> Page {
        Page(((address - self.region.address) / PAGE_BYTES) as u32)
    }

    /// The arena for a new thread.
    pub fn next_arena(&self) -> &Arena {
        &self.arenas[self.next_arena.fetch_add(1, Relaxed) % self.arenas.len()]
    }

    pub fn space_of(&self, class: Class) -> &Space {
        &self.spaces[usize::from(class.bytes() > MOST_TINY_BYTES)]
    }

    /// What `pointer`, which lies in the region, was allocated as.
    pub fn kind_of(&self, pointer: *mut u8) -> Kind {
        match self.directory.kind(self.page_at(pointer as usize)) {
            Some(kind)
                if matches!(kind, Kind::Small(_))
                    || (pointer as usize).is_multiple_of(PAGE_BYTES) =>
            {
                kind
            }
            _ => invalid_pointer(pointer),
        }
    }

    pub fn usable_bytes(&self, pointer: *mut u8) -> usize {
        match self.kind_of(pointer) {
            Kind::Small(class) => class.bytes(),
            Kind::Medium | Kind::Large => {
                self.directory.extent(self.page_at(pointer as usize)).span.bytes()
            }
        }
    }

    /// Returns objects of one class to their arenas, taking each lock once.
    pub fn free_small(&self, class: Class, mut objects: &mut [*mut u8]) {
        let slab_of = |object: *mut u8| self.directory.slab_start(self.page_at(object as usize));
        let arena_of = |start| self.directory.record(start).arena.load(Relaxed);
        while let Some(&first) = objects.first() {
            let number = arena_of(slab_of(first));
            let mut arena = self
                .arenas
                .get(usize::from(number))
                .unwrap_or_else(|| invalid_pointer(first))
                .lock(self);
            let mut others = 0;
            for index in 0..objects.len() {
                let (object, start) = (objects[index], slab_of(objects[index]));
                if arena_of(start) == number {
                    arena.give(class, self.space_of(class), start, object);
                } else {
                    objects[others] = object;
                    others += 1;
                }
            }
            objects = &mut objects[..others];
        }
    }

    /// Allocates what has no size class, in the space of a declared set if one is given.
    pub fn allocate_block(
        &self,
        bytes: usize,
        align: usize,
        zeroed: bool,
        own: Option<&Space>,
    ) -> Option<*mut u8> {
        if bytes >= LEAST_LARGE_BYTES || align > CHUNK_BYTES {
            return self
                .allocate_large(bytes, align, zeroed, own.map(|space| space.set))
                .map(|start| self.pointer_to(start));
        }
        let pages = bytes.div_ceil(PAGE_BYTES).max(LEAST_PAGES);
        let extent =
            self.medium_space(own).allocate(self, pages, align.div_ceil(PAGE_BYTES), zeroed)?;
        self.enter_block(extent, Kind::Medium);
        Some(self.pointer_to(extent.span.start))
    }

    fn enter_block(&self, extent: Extent, kind: Kind) {
        self.directory.enter(extent, kind);
        self.pager.note_allocation(
            self.pointer_to(extent.span.start),
            extent.span.bytes(),
            extent.span.bytes(),
        );
    }

    fn medium_space<'a>(&'a self, own: Option<&'a Space>) -> &'a Space {
        own.unwrap_or(&self.spaces[GROUPS - 1])
    }

    /// Frees what [`Heap::allocate_block`] returned.
    pub fn free_block(&self, pointer: *mut u8, own: Option<&Space>) {
        let start = self.page_at(pointer as usize);
        match self.kind_of(pointer) {
            Kind::Medium => self.medium_space(own).free(self, self.directory.remove(start)),
            Kind::Large => self.free_large(start),
            Kind::Small(_) => invalid_pointer(pointer),
        }
    }

    /// Gives an allocation another size without copying, if that is possible and wastes little.
    pub fn resize(
        &self,
        pointer: *mut u8,
        bytes: usize,
        align: usize,
        own: Option<&Space>,
    ) -> Option<*mut u8> {
        let start = self.page_at(pointer as usize);
        match self.kind_of(pointer) {
            Kind::Small(class) => class.suits(bytes).then_some(pointer),
            Kind::Medium if (MOST_SMALL_BYTES..LEAST_LARGE_BYTES).contains(&bytes) => {
                let extent = self.medium_space(own).resize(
                    self,
                    self.directory.extent(start),
                    bytes.div_ceil(PAGE_BYTES),
                )?;
                self.enter_block(extent, Kind::Medium);
                Some(pointer)
            }
            Kind::Large if bytes >= CHUNK_BYTES => {
                self.resize_large(start, bytes, align).map(|start| self.pointer_to(start))
            }
            Kind::Medium | Kind::Large => None,
        }
    }

    /// Panics, or ends the process, if the heap's or the pager's tables disagree.
    pub fn check_invariants(&self) {
        self.arenas.iter().for_each(|arena| arena.lock(self).check_invariants());
        self.spaces.iter().for_each(|space| lock(&space.segments).check_invariants());
        lock(&self.addresses).chunks.check_invariants();
        self.pager.check_invariants();
    }
}
