//! Memory for direct I/O.

use memmap2::{Advice, MmapMut};

use super::error::{Error, ErrorKind, Result};
use crate::CHUNK_BYTES;

/// What direct I/O asks of offsets, lengths and addresses.
pub const ALIGN: usize = 4096;

/// It is mapped when it is first used.
#[derive(Default)]
pub struct Buffer {
    memory: Option<MmapMut>,
    is_huge: bool,
}

impl Buffer {
    /// Enough for the largest block at any offset.
    pub const BYTES: usize = CHUNK_BYTES + 2 * ALIGN;

    pub fn bytes(&mut self) -> Result<&mut [u8]> {
        let memory = self.memory.take().map_or_else(|| self.map(), Ok)?;
        let start = memory.as_ptr().align_offset(CHUNK_BYTES);
        Ok(&mut self.memory.insert(memory)[start..][..Self::BYTES])
    }

    fn map(&self) -> Result<MmapMut> {
        let memory = MmapMut::map_anon(CHUNK_BYTES + Self::BYTES).map_err(|error| {
            Error::new(ErrorKind::Full, format!("there is no memory for a buffer: {error}"))
        })?;
        if self.is_huge {
            let _ = memory.advise_range(
                Advice::HugePage,
                memory.as_ptr().align_offset(CHUNK_BYTES),
                CHUNK_BYTES,
            );
        }
        Ok(memory)
    }

    /// Gives up its contents, and is a huge page from now on. A disk takes that in one piece, which
    /// is worth clearing all of it only if all will be used.
    pub fn expect_streams(&mut self) {
        if !self.is_huge {
            *self = Self { memory: None, is_huge: true };
        }
    }
}
