//! Contents as a tree of digests, and how they are read.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::Store;
use super::blocks::Blocks;
use super::digest::{DIGEST_BYTES, Digest};
use super::error::Result;
use super::size::{BlockSize, FANOUT};
use crate::{CHUNK_BYTES, lock};

/// The longest contents.
pub const MOST_BYTES: u64 = 1 << 50;
const MOST_CACHED_NODES: usize = 256;

pub type Node = [Digest; FANOUT];

/// All that it takes to find some contents in a store, and to verify them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recipe {
    /// The top of the tree.
    pub root: Digest,
    /// The length of the contents.
    pub bytes: u64,
    /// What they are cut into.
    pub block_size: BlockSize,
}

/// The blocks below a digest at this height.
pub fn span(height: u32) -> u64 {
    (FANOUT as u64).pow(height)
}

impl Recipe {
    /// That of no contents.
    pub fn empty(block_size: BlockSize) -> Self {
        Self { root: Digest::ZERO, bytes: 0, block_size }
    }

    pub(super) fn blocks(&self) -> u64 {
        self.block_size.count(self.bytes)
    }

    pub(super) fn height(&self) -> u32 {
        (0..).find(|&height| span(height) >= self.blocks()).expect("the span grows")
    }
}

/// Reads the contents of recipes, on any number of threads.
pub struct Reader {
    pub(super) blocks: Blocks,
    nodes: Mutex<HashMap<Digest, Arc<Node>>>,
}

impl Store {
    /// A reader. What it reads has to be pinned.
    pub fn reader(&self) -> Result<Reader> {
        Ok(Reader { blocks: Blocks::open(&self.folder)?, nodes: Mutex::default() })
    }
}

impl Reader {
    /// Lets go of the index files that `gc` has removed.
    pub fn refresh(&self) -> Result<()> {
        self.blocks.refresh().map(drop)
    }

    pub(super) fn node(&self, digest: Digest) -> Result<Arc<Node>> {
        if let Some(node) = lock(&self.nodes).get(&digest) {
            return Ok(Arc::clone(node));
        }
        let mut bytes = [[0; DIGEST_BYTES]; FANOUT];
        self.blocks.read(&[digest], bytes.as_flattened_mut())?;
        let (node, mut nodes) = (Arc::new(bytes.map(Digest)), lock(&self.nodes));
        if let Some(any) = nodes.keys().next().copied().filter(|_| nodes.len() >= MOST_CACHED_NODES)
        {
            nodes.remove(&any);
        }
        nodes.insert(digest, Arc::clone(&node));
        Ok(node)
    }

    /// The digest at `height` above `block`. That is no higher than the root.
    pub(super) fn subtree(&self, recipe: &Recipe, height: u32, block: u64) -> Result<Digest> {
        let mut digest = if block < recipe.blocks() { recipe.root } else { Digest::ZERO };
        for below in (height..recipe.height()).rev() {
            if digest == Digest::ZERO {
                break;
            }
            digest = self.node(digest)?[(block / span(below)) as usize % FANOUT];
        }
        Ok(digest)
    }

    /// The offset of the first chunk from `offset` on that is not all zeros, if there is one.
    pub fn next_chunk(&self, recipe: &Recipe, offset: u64) -> Result<Option<u64>> {
        let block = self.next_block(recipe, recipe.block_size.count(offset))?;
        Ok(block.map(|block| (block << recipe.block_size.order()) & !(CHUNK_BYTES as u64 - 1)))
    }

    /// Whether the block with this number is not all zeros.
    pub fn has_block(&self, recipe: &Recipe, block: u64) -> Result<bool> {
        Ok(self.subtree(recipe, 0, block)? != Digest::ZERO)
    }

    /// The number of the first such block from `block` on, if there is one.
    pub fn next_block(&self, recipe: &Recipe, mut block: u64) -> Result<Option<u64>> {
        'blocks: while block < recipe.blocks() {
            for height in (0..=recipe.height()).rev() {
                if self.subtree(recipe, height, block)? == Digest::ZERO {
                    block = (block + 1).next_multiple_of(span(height));
                    continue 'blocks;
                }
            }
            return Ok(Some(block));
        }
        Ok(None)
    }

    /// The offsets of all chunks that are not all zeros. It ends after an error.
    pub(super) fn chunks(&self, recipe: &Recipe) -> impl Iterator<Item = Result<u64>> {
        let next = |offset| self.next_chunk(recipe, offset).transpose();
        std::iter::successors(next(0), move |last| next(last.as_ref().ok()? + CHUNK_BYTES as u64))
    }

    /// Fills `target` with the contents at `offset`. Beyond their end there are zeros.
    pub fn read(&self, recipe: &Recipe, mut offset: u64, mut target: &mut [u8]) -> Result<()> {
        let bytes = recipe.block_size.bytes();
        while !target.is_empty() {
            let (first, skipped) = (offset / bytes as u64, offset as usize % bytes);
            let whole = if skipped == 0 { target.len().min(CHUNK_BYTES) / bytes } else { 0 };
            let digests = (first..).take(whole.max(1)).map(|block| self.subtree(recipe, 0, block));
            let digests = digests.collect::<Result<Vec<_>>>()?;
            let length = (digests.len() * bytes - skipped).min(target.len());
            let part = target.split_off_mut(..length).expect("it is no longer than the target");
            if whole > 0 {
                self.blocks.read(&digests, part)?;
            } else {
                let mut block = vec![0; bytes];
                self.blocks.read(&digests, &mut block)?;
                part.copy_from_slice(&block[skipped..][..length]);
            }
            offset += length as u64;
        }
        Ok(())
    }
}
