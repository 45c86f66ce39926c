//! Blocks of a heap. Its state has to lie in the region, so it is a list for each size and not our TLSF.
//!
//! Free space is zeros, apart from the links of the lists, and so takes no room in a store.
#![forbid(unsafe_code)]

use pagewell_pager::{CHUNK_BYTES, MOST_REGION_BYTES};

use super::{Error, ErrorKind, FIRST_BLOCK, FREE_LISTS, Heap, Result, TOP, damage};

/// What every block's offset and size are multiples of.
pub const GRAIN: u64 = 16;
const CLASSES: u64 = 160;
const MOST_BYTES: u64 = MOST_REGION_BYTES as u64;

fn class_bytes(class: u64) -> u64 {
    match class / 4 {
        0 => GRAIN * (class + 1),
        doubling => (GRAIN << (doubling - 1)) * (class % 4 + 5),
    }
}

/// The first class that has at least `bytes`, which are not zero.
fn class_of(bytes: u64) -> u64 {
    let grains = (bytes - 1) / GRAIN;
    let shift = (grains | 4).ilog2() - 2;
    4 * u64::from(shift) + (grains >> shift)
}

/// The size of the block for `bytes`.
pub fn rounded(bytes: u64) -> Result<u64> {
    match bytes {
        ..=MOST_BYTES => Ok(class_bytes(class_of(bytes.max(1)))),
        _ => Err(Error::new(ErrorKind::Full, "a heap has at most 16 TiB")),
    }
}

impl Heap {
    fn check_block(&self, offset: u64, bytes: u64) -> Result<()> {
        let top = self.read::<u64>(TOP)?.min(self.bytes().len() as u64);
        let is_sound = (offset | bytes).is_multiple_of(GRAIN)
            && offset >= FIRST_BLOCK
            && offset.saturating_add(bytes) <= top;
        is_sound.then_some(()).ok_or_else(damage)
    }

    /// The offset of zeros. `bytes` are [`rounded`].
    pub(super) fn allocate(&mut self, bytes: u64) -> Result<u64> {
        let least = class_of(bytes);
        let lists: &[u64] = self.slice(FREE_LISTS + 8 * least, 8 * (CLASSES - least))?;
        let Some((class, &offset)) = (least..).zip(lists).find(|(_, offset)| **offset != 0) else {
            return self.raise_top(bytes);
        };
        self.check_block(offset, class_bytes(class))?;
        self.write(FREE_LISTS + 8 * class, self.read::<u64>(offset)?)?;
        self.write(offset, 0u64)?;
        self.list_free(offset + bytes, class_bytes(class) - bytes).map(|()| offset)
    }

    fn raise_top(&mut self, bytes: u64) -> Result<u64> {
        let top = self.read(TOP)?;
        self.check_block(top, 0)?;
        if top + bytes > self.bytes().len() as u64 {
            self.region()?.resize(((top + bytes) as usize).next_multiple_of(CHUNK_BYTES))?;
        }
        self.write(TOP, top + bytes).map(|()| top)
    }

    /// Gives a block, of which the first `used` bytes count, a larger size. Returns where it is then.
    pub(super) fn enlarge(
        &mut self,
        offset: u64,
        used: u64,
        bytes: u64,
        new_bytes: u64,
    ) -> Result<u64> {
        if bytes == 0 {
            return self.allocate(new_bytes);
        }
        self.check_block(offset, bytes)?;
        if offset + bytes == self.read(TOP)? {
            return self.raise_top(new_bytes - bytes).map(|_| offset);
        }
        let new = self.allocate(new_bytes)?;
        self.region()?.copy_within(offset as usize..(offset + used) as usize, new as usize);
        self.release(offset, used, bytes).map(|()| new)
    }

    /// Frees a block that has zeros after its first `used` bytes.
    pub(super) fn release(&mut self, offset: u64, used: u64, bytes: u64) -> Result<()> {
        if bytes == 0 {
            return Ok(());
        }
        self.check_block(offset, bytes)?;
        self.region()?.clear(offset as usize..(offset + used) as usize);
        if offset + bytes == self.read(TOP)? {
            self.write(TOP, offset)
        } else {
            self.list_free(offset, bytes)
        }
    }

    /// Lists zeros as the largest blocks that they make.
    fn list_free(&mut self, offset: u64, mut bytes: u64) -> Result<()> {
        while bytes > 0 {
            let class = class_of(bytes + 1) - 1;
            bytes -= class_bytes(class);
            self.write(offset + bytes, self.read::<u64>(FREE_LISTS + 8 * class)?)?;
            self.write(FREE_LISTS + 8 * class, offset + bytes)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_has_the_least_class_that_holds_it() {
        assert_eq!([0, 1, 2, 3, 4, 7, 8].map(class_bytes), [16, 32, 48, 64, 80, 128, 160]);
        for class in 0..CLASSES {
            assert_eq!(
                [class_of(class_bytes(class)), class_of(class_bytes(class) + 1)],
                [class, class + 1]
            );
        }
        assert!(class_of(MOST_BYTES) < CLASSES);
    }
}
