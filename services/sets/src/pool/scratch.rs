//! Where write-back pages go: the store's spill files, with small pages packed into their extents.

use std::path::PathBuf;

use pagewell_store::disk::{Location, Request};
use pagewell_store::spill::{Image, Punch, Spill};
use pagewell_store::{CHUNK_PAGES, PAGE_BYTES, PageMask};
use slab::Slab;

use crate::error::{Error, ErrorKind, Result};

/// A stretch of one extent, which holds a page or a part of it.
pub struct Piece {
    pub location: Location,
    extent: u32,
    first: u8,
    count: u8,
}

/// The extent that a set is filling, and the next position in it. A set's pages tend to end together.
#[derive(Default)]
pub struct Packing(Option<(usize, usize)>);

struct Extent {
    image: Image,
    is_open: bool,
}

pub struct Scratch {
    spill: Spill,
    extents: Slab<Extent>,
}

impl Piece {
    pub fn bytes(&self) -> usize {
        usize::from(self.count) * PAGE_BYTES
    }

    fn mask(&self) -> PageMask {
        PageMask::range(self.first.into()..usize::from(self.first) + usize::from(self.count))
    }
}

impl Scratch {
    pub fn create(folders: &[PathBuf], limit_bytes: Option<u64>) -> Result<Self> {
        let spill = Spill::create(folders, limit_bytes).map_err(Error::invalid)?;
        Ok(Self { spill, extents: Slab::new() })
    }

    /// Finds a place for `bytes`.
    pub fn place(&mut self, packing: &mut Packing, bytes: usize) -> Result<Box<[Piece]>> {
        let (mut pieces, mut left) = (Vec::with_capacity(1), bytes.div_ceil(PAGE_BYTES));
        while left > 0 {
            let count = left.min(CHUNK_PAGES);
            let piece = self.place_piece(packing, count);
            pieces.push(piece.inspect_err(|_| self.forget(&pieces))?);
            left -= count;
        }
        Ok(pieces.into())
    }

    fn place_piece(&mut self, packing: &mut Packing, count: usize) -> Result<Piece> {
        if packing.0.is_some_and(|(_, next)| next + count > CHUNK_PAGES) {
            self.close(packing);
        }
        let open = || (self.extents.insert(Extent { image: Image::default(), is_open: true }), 0);
        let (extent, next) = packing.0.get_or_insert_with(open);
        let (first, image) = (*next, &mut self.extents[*extent].image);
        let start = self.spill.place(image, PageMask::range(first..first + count));
        let start = start.map_err(|error| Error::new(ErrorKind::NoRoom, error))?;
        *next += count;
        let location = Location { offset: start.offset + (first * PAGE_BYTES) as u64, ..start };
        Ok(Piece { location, extent: *extent as u32, first: first as u8, count: count as u8 })
    }

    pub fn close(&mut self, packing: &mut Packing) {
        if let Some((extent, _)) = packing.0.take() {
            self.extents[extent].is_open = false;
            self.drop_if_empty(extent);
        }
    }

    /// None of `pieces` may be in transit.
    pub fn forget(&mut self, pieces: &[Piece]) {
        for piece in pieces {
            self.spill.forget(&mut self.extents[piece.extent as usize].image, piece.mask());
            self.drop_if_empty(piece.extent as usize);
        }
    }

    fn drop_if_empty(&mut self, index: usize) {
        if !self.extents[index].is_open && self.extents[index].image.stored().is_empty() {
            self.extents.remove(index);
        }
    }

    pub fn folder_of(&self, piece: &Piece) -> PathBuf {
        self.spill.folder_of(piece.location.file).to_owned()
    }

    pub fn mark_full(&mut self, piece: &Piece) {
        self.spill.mark_full(piece.location.file);
    }

    /// Lets time pass, and returns the freed extents that should go back to the file system.
    pub fn tick(&mut self) -> impl Iterator<Item = (Request, Punch)> {
        self.spill.tick();
        std::iter::from_fn(|| self.spill.next_punch())
    }

    pub fn punched(&mut self, punch: Punch, succeeded: bool) {
        self.spill.punched(punch, succeeded);
    }

    pub fn is_empty(&self) -> bool {
        self.extents.is_empty()
    }
}
