//! Between a block and its stored form.

use zstd::zstd_safe::{CCtx, DCtx};

use super::digest::Digest;

const LEVEL: i32 = 1;
/// A block is compressed if that saves this share of it.
const SAVING_DIVISOR: usize = 8;
/// A block that looks random is tried all the same, after this many that were not.
const MOST_UNTRIED_BLOCKS: u32 = 64;
/// The look takes this many stretches of a block, of this many bytes.
const SAMPLES: usize = 16;
const SAMPLE_BYTES: usize = 64;

#[derive(Default)]
pub struct Encoder {
    context: Option<CCtx<'static>>,
    /// How many more blocks that look random are not tried.
    untried_blocks: u32,
}

/// Whether the bytes of a sample are spread as evenly as chance spreads them.
fn looks_random(block: &[u8]) -> bool {
    let (mut counts, mut pairs) = ([0u16; 256], 0);
    for &byte in block.chunks(block.len() / SAMPLES).flat_map(|part| &part[..SAMPLE_BYTES]) {
        pairs += usize::from(counts[usize::from(byte)]);
        counts[usize::from(byte)] += 1;
    }
    let by_chance = (SAMPLES * SAMPLE_BYTES).pow(2) / 2 / counts.len();
    pairs < by_chance + by_chance / 8
}

impl Encoder {
    /// Writes the stored form of `block` to the start of `room`, if that is compressed. Returns its length.
    pub fn compress(&mut self, block: &[u8], room: &mut [u8]) -> Option<usize> {
        let is_unlikely = looks_random(block);
        if is_unlikely && self.untried_blocks > 0 {
            self.untried_blocks -= 1;
            return None;
        }
        let room = &mut room[..block.len() - block.len() / SAVING_DIVISOR];
        let bytes = self.context.get_or_insert_with(CCtx::create).compress(room, block, LEVEL).ok();
        if is_unlikely && bytes.is_none() {
            self.untried_blocks = MOST_UNTRIED_BLOCKS;
        }
        bytes
    }
}

#[derive(Default)]
pub struct Decoder(Option<DCtx<'static>>);

impl Decoder {
    /// Fills `block` from its stored form. Returns whether that is well formed.
    pub fn expand(&mut self, stored: &[u8], block: &mut [u8]) -> bool {
        if stored.len() == block.len() {
            block.copy_from_slice(stored);
            return true;
        }
        self.0.get_or_insert_with(DCtx::create).decompress(block, stored) == Ok(block.len())
    }

    /// The same, and whether the block has this digest then.
    pub fn verify(&mut self, stored: &[u8], block: &mut [u8], digest: Digest) -> bool {
        self.expand(stored, block) && Digest::of(block) == digest
    }
}
