//! Hands out frames of both kinds, and accounts for their memory.
//!
//! An arena has several times the budget in addresses, so small frames are seldom in the way of a
//! larger one. A freed frame keeps its memory as a spare, until that
//! is needed for another size or kind.
#![allow(unsafe_code)]

use std::io;
use std::sync::Arc;

use pagewell_pager::tlsf::{BlockId, Tlsf};
use pagewell_pager::{CHUNK_BYTES, Memory, PAGE_BYTES};

use crate::memory::Arena;
use crate::protocol::{FrameKind, MOST_PAGE_BYTES};

const ORDERS: usize = (MOST_PAGE_BYTES / PAGE_BYTES).ilog2() as usize + 1;
/// An arena is this many times the budget.
const ARENA_FACTOR: usize = 4;

pub struct Frame {
    pub kind: FrameKind,
    pub offset: usize,
    pub memory: Memory,
    /// It has no memory yet. Its first user calls [`Arena::warm`], outside the pool's lock.
    pub is_cold: bool,
    block: BlockId,
}

/// The arenas by [`FrameKind`]. Only a node that listens has a shared one.
pub struct Arenas(Vec<Arena>);

#[derive(Default)]
struct Zone {
    space: Tlsf,
    spares: [Vec<BlockId>; ORDERS],
    held_bytes: usize,
}

pub struct Frames {
    arenas: Arc<Arenas>,
    zones: [Zone; 2],
    spare_bytes: usize,
}

pub fn order_of(bytes: usize) -> usize {
    (bytes / PAGE_BYTES).ilog2() as usize
}

fn arena_bytes(budget_bytes: usize) -> usize {
    let bytes = budget_bytes.saturating_mul(ARENA_FACTOR).min(1 << 45);
    bytes.next_multiple_of(MOST_PAGE_BYTES)
}

impl Arenas {
    pub fn map(budget_bytes: usize, is_shared: bool) -> io::Result<Self> {
        let bytes = arena_bytes(budget_bytes);
        let shared = is_shared.then(|| Arena::shared(bytes)).transpose()?;
        Ok(Self([Arena::private(bytes)?].into_iter().chain(shared).collect()))
    }

    pub fn get(&self, kind: FrameKind) -> Option<&Arena> {
        self.0.get(kind as usize)
    }

    pub fn warm(&self, kind: FrameKind, memory: Memory) {
        self.0[kind as usize].warm(memory);
    }
}

impl Frames {
    pub fn new(arenas: Arc<Arenas>, budget_bytes: usize) -> Self {
        let mut zones: [Zone; 2] = Default::default();
        for zone in &mut zones[..arenas.0.len()] {
            zone.space.add_range(0..(arena_bytes(budget_bytes) / PAGE_BYTES) as u64);
        }
        Self { arenas, zones, spare_bytes: 0 }
    }

    /// The memory of all frames, spare ones too.
    pub fn held_bytes(&self) -> usize {
        self.zones.iter().map(|zone| zone.held_bytes).sum()
    }

    pub fn shared_bytes(&self) -> usize {
        self.zones[FrameKind::Shared as usize].held_bytes
    }

    pub fn used_bytes(&self) -> usize {
        self.held_bytes() - self.spare_bytes
    }

    /// A frame of `bytes`, if those in use leave room for it within `capacity`.
    pub fn take(&mut self, kind: FrameKind, bytes: usize, capacity: usize) -> Option<Frame> {
        let room = capacity.checked_sub(self.used_bytes()).filter(|&room| room >= bytes)?;
        let (order, zone) = (order_of(bytes), &mut self.zones[kind as usize]);
        if let Some(found) = (order..ORDERS).find(|&order| !zone.spares[order].is_empty()) {
            let block = zone.spares[found].pop().expect("there is one");
            self.spare_bytes -= PAGE_BYTES << found;
            self.cut(kind, block, found, order);
            return Some(self.frame(kind, block));
        }
        // Small frames are cut from huge pages, which the processor and the disk both handle faster.
        let whole = if room >= CHUNK_BYTES { bytes.max(CHUNK_BYTES) } else { bytes };
        self.trim(capacity - whole);
        let (block, whole) =
            self.allocate(kind, whole).map(|block| (block, whole)).or_else(|| {
                self.trim(0);
                Some((self.allocate(kind, bytes)?, bytes))
            })?;
        if whole > bytes {
            self.arenas.warm(kind, self.frame(kind, block).memory);
            self.cut(kind, block, order_of(whole), order);
        }
        Some(Frame { is_cold: bytes >= CHUNK_BYTES, ..self.frame(kind, block) })
    }

    fn allocate(&mut self, kind: FrameKind, bytes: usize) -> Option<BlockId> {
        let zone = &mut self.zones[kind as usize];
        let [length, align] =
            [bytes, bytes.min(CHUNK_BYTES)].map(|bytes| (bytes / PAGE_BYTES) as u64);
        zone.space.allocate(length, align).inspect(|_| zone.held_bytes += bytes)
    }

    /// Halves `block` down to the order `to`, and makes spares of the rest.
    fn cut(&mut self, kind: FrameKind, block: BlockId, from: usize, to: usize) {
        let zone = &mut self.zones[kind as usize];
        for order in (to..from).rev() {
            zone.spares[order].push(zone.space.split(block, 1 << order));
            self.spare_bytes += PAGE_BYTES << order;
        }
    }

    fn frame(&self, kind: FrameKind, block: BlockId) -> Frame {
        let range = self.zones[kind as usize].space.range(block);
        let [offset, end] = [range.start, range.end].map(|unit| unit as usize * PAGE_BYTES);
        let memory = self.arenas.0[kind as usize].part(offset, end - offset);
        Frame { kind, offset, memory: memory.expect("it lies in its arena"), is_cold: false, block }
    }

    /// Takes back a frame that nothing uses.
    pub fn give_back(&mut self, frame: Frame) {
        self.zones[frame.kind as usize].spares[order_of(frame.memory.bytes)].push(frame.block);
        self.spare_bytes += frame.memory.bytes;
    }

    /// Gives spares back to the kernel, the small ones first, until at most `bytes` are held.
    pub fn trim(&mut self, bytes: usize) {
        for order in 0..ORDERS {
            for kind in [FrameKind::Private, FrameKind::Shared] {
                while self.held_bytes() > bytes
                    && let Some(block) = self.zones[kind as usize].spares[order].pop()
                {
                    let memory = self.frame(kind, block).memory;
                    // SAFETY: it is a spare.
                    unsafe { self.arenas.0[kind as usize].release(memory) };
                    let zone = &mut self.zones[kind as usize];
                    zone.space.free(block);
                    zone.held_bytes -= memory.bytes;
                    self.spare_bytes -= memory.bytes;
                }
            }
        }
    }

    pub fn check_invariants(&self) {
        let orders = self.zones.iter().flat_map(|zone| zone.spares.iter().enumerate());
        let spare: usize = orders.map(|(order, spares)| spares.len() * (PAGE_BYTES << order)).sum();
        assert_eq!(spare, self.spare_bytes);
    }
}
