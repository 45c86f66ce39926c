//! The sizes of blocks.

use super::digest::DIGEST_BYTES;
use super::error::{Error, ErrorKind, Result};
use crate::{CHUNK_BYTES, PAGE_BYTES};

/// The digests of a node.
pub const FANOUT: usize = 128;
pub const NODE_BYTES: usize = FANOUT * DIGEST_BYTES;

/// A power of two from 16 KiB to 2 MiB: from a page to a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockSize(u8);

impl BlockSize {
    /// 64 KiB.
    pub const DEFAULT: Self = Self(16);

    /// Checks a size.
    pub fn new(bytes: u64) -> Result<Self> {
        let order = bytes.is_power_of_two().then(|| bytes.ilog2() as u8);
        order.and_then(Self::of_order).ok_or_else(|| {
            let message =
                format!("a block size is a power of two from 16K to 2M, not {bytes} bytes");
            Error::new(ErrorKind::Invalid, message)
        })
    }

    pub(super) fn of_order(order: u8) -> Option<Self> {
        (PAGE_BYTES.ilog2()..=CHUNK_BYTES.ilog2()).contains(&order.into()).then_some(Self(order))
    }

    pub(super) fn order(self) -> u8 {
        self.0
    }

    /// The size.
    pub fn bytes(self) -> usize {
        1 << self.0
    }

    /// The blocks that hold so many bytes.
    pub(super) fn count(self, bytes: u64) -> u64 {
        bytes.div_ceil(1 << self.0)
    }
}
