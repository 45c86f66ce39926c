//! A block's name, its file, and the memory that it moves through.

use std::fmt;
use std::fs::File;
use std::io;
use std::ops::{Deref, DerefMut, Range};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use memmap2::{Advice, MmapMut};
use rustix::fs::OFlags;
use twox_hash::XxHash3_64;

use crate::{CHUNK_BYTES, lock};

/// Only the last block of a file has less.
pub const BLOCK_BYTES: usize = 4 << 20;
/// The unit that is verified, and so the least that is read.
const SEGMENT_BYTES: usize = 64 << 10;
/// What direct I/O asks of offsets, lengths and addresses. The checksums take as much.
const ALIGN: usize = 4096;

/// A block of one version of a file. Its bytes never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId {
    /// All versions of a file have the same.
    pub file: u64,
    /// No two versions of any files have the same.
    pub version: u128,
    /// Its place in the file.
    pub index: u32,
}

/// When a block was last used, and by what. That is its file's time of modification.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Use {
    /// Since 1970.
    pub microseconds: u64,
    /// Its locality set, below [`Use::SETS`]. A file system with coarse times makes it 0.
    pub set: u16,
}

pub(super) struct Spares {
    maps: Mutex<Vec<MmapMut>>,
    most: usize,
}

/// A block in memory. It shows all of that, or what it has been narrowed to.
pub struct Frame {
    map: Option<MmapMut>,
    bytes: usize,
    shown: Range<usize>,
    spares: Arc<Spares>,
}

/// What a block of `bytes` takes on disk.
pub fn footprint(bytes: usize) -> u64 {
    (bytes.next_multiple_of(ALIGN) + ALIGN) as u64
}

impl fmt::Display for BlockId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:016x}-{:032x}-{}", self.file, self.version, self.index)
    }
}

impl BlockId {
    pub(super) fn parse(name: &str) -> Option<Self> {
        let [file, version, index] = Vec::from_iter(name.split('-'))[..] else { return None };
        let id = Self {
            file: u64::from_str_radix(file, 16).ok()?,
            version: u128::from_str_radix(version, 16).ok()?,
            index: index.parse().ok()?,
        };
        (id.to_string() == name).then_some(id)
    }

    /// With it in the checksums, a file with another's contents is damaged.
    fn seed(self) -> u64 {
        XxHash3_64::oneshot(self.to_string().as_bytes())
    }
}

impl Use {
    /// A microsecond has so many nanoseconds.
    pub const SETS: u16 = 1000;

    /// One at this moment.
    pub fn now(set: u16) -> Self {
        Self { set, ..Self::decode(SystemTime::now()) }
    }

    pub(super) fn encode(self) -> SystemTime {
        UNIX_EPOCH
            + Duration::from_micros(self.microseconds)
            + Duration::from_nanos(self.set.into())
    }

    pub(super) fn decode(time: SystemTime) -> Self {
        let time = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            microseconds: time.as_micros() as u64,
            set: (time.subsec_nanos() % u32::from(Self::SETS)) as u16,
        }
    }
}

impl Spares {
    pub fn new(most: usize) -> Self {
        Self { maps: Mutex::default(), most }
    }
}

/// The checksums of the segments of `data`, the first of which has the number `first`.
fn checksums(id: BlockId, first: usize, data: &[u8]) -> impl Iterator<Item = [u8; 8]> {
    let seed = id.seed();
    data.chunks(SEGMENT_BYTES).zip(first as u64..).map(move |(segment, number)| {
        XxHash3_64::oneshot_with_seed(seed.wrapping_add(number), segment).to_le_bytes()
    })
}

/// Bypasses the page cache, if the file system can.
fn go_direct(file: &File) {
    let _ = rustix::fs::fcntl_setfl(file, OFlags::DIRECT);
}

impl Frame {
    pub(super) fn new(spares: &Arc<Spares>, bytes: usize) -> io::Result<Self> {
        assert!(bytes <= BLOCK_BYTES);
        let fresh = || {
            MmapMut::map_anon(CHUNK_BYTES + BLOCK_BYTES + ALIGN).inspect(|map| {
                let _ = map.advise_range(
                    Advice::HugePage,
                    map.as_ptr().align_offset(CHUNK_BYTES),
                    BLOCK_BYTES,
                );
            })
        };
        let spare = lock(&spares.maps).pop();
        Ok(Self {
            map: Some(spare.map_or_else(fresh, Ok)?),
            bytes,
            shown: 0..bytes,
            spares: Arc::clone(spares),
        })
    }

    /// The block as it is in its file.
    fn image(&mut self) -> &mut [u8] {
        let map = self.map.as_mut().expect("it goes only with the frame");
        let start = map.as_ptr().align_offset(CHUNK_BYTES);
        &mut map[start..][..footprint(self.bytes) as usize]
    }

    /// Shows only this range of the block from now on.
    pub fn narrow(&mut self, range: Range<usize>) {
        assert!(range.start <= range.end && range.end <= self.bytes);
        self.shown = range;
    }

    pub(super) fn footprint(&self) -> u64 {
        footprint(self.bytes)
    }

    pub(super) fn store(&mut self, file: &File, id: BlockId) -> io::Result<()> {
        assert_eq!(self.shown, 0..self.bytes);
        let (bytes, image) = (self.bytes, self.image());
        let (data, rest) = image.split_at_mut(bytes);
        rest.fill(0);
        let table = rest.last_chunk_mut::<ALIGN>().expect("it ends with them").as_chunks_mut().0;
        table.iter_mut().zip(checksums(id, 0, data)).for_each(|(entry, sum)| *entry = sum);
        go_direct(file);
        file.write_all_at(image, 0)
    }

    pub(super) fn load(&mut self, file: &File, id: BlockId, range: Range<usize>) -> io::Result<()> {
        let (first, end) = (
            range.start / SEGMENT_BYTES,
            range.end.next_multiple_of(SEGMENT_BYTES).min(self.bytes),
        );
        self.narrow(range);
        let (start, image) = (first * SEGMENT_BYTES, self.image());
        let (table, length) = (image.len() - ALIGN, image.len());
        go_direct(file);
        let reads = if end.next_multiple_of(ALIGN) == table {
            [start..length, 0..0]
        } else {
            [start..end, table..length]
        };
        for read in reads {
            file.read_exact_at(&mut image[read.clone()], read.start as u64)?;
        }
        let stored = &image[table..].as_chunks().0[first..];
        let is_whole = checksums(id, first, &image[start..end])
            .zip(stored)
            .all(|(sum, stored)| sum == *stored);
        if is_whole { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
    }
}

impl Deref for Frame {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let map = self.map.as_ref().expect("it goes only with the frame");
        &map[map.as_ptr().align_offset(CHUNK_BYTES)..][self.shown.clone()]
    }
}

impl DerefMut for Frame {
    fn deref_mut(&mut self) -> &mut [u8] {
        let shown = self.shown.clone();
        &mut self.image()[shown]
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        let mut maps = lock(&self.spares.maps);
        if maps.len() < self.spares.most {
            maps.extend(self.map.take());
        }
    }
}
