//! Copies contents between stores. Only the blocks that the receiver lacks travel, in their stored form.

use std::collections::{HashMap, HashSet};

use super::codec::Decoder;
use super::digest::{DIGEST_BYTES, Digest};
use super::error::Result;
use super::recipe::{Reader, Recipe, span};
use super::size::NODE_BYTES;
use super::writer::Transaction;
use crate::lock;

/// The most blocks that are asked for at once. It bounds the memory of a transfer too.
pub const MOST_WANTED_BLOCKS: usize = 1 << 14;
const MOST_WANTED_NODES: usize = 256;

/// A block's digest and its size.
pub type Wanted = (Digest, usize);

/// Takes the stored form of the wanted block at a position. Returns whether that is the block.
pub type Deliver<'a> = &'a mut dyn FnMut(usize, &[u8]) -> Result<bool>;

/// A subtree of one of the recipes that are received.
#[derive(Clone, Copy)]
struct Part {
    recipe: usize,
    height: u32,
    first: u64,
    digest: Digest,
}

struct Receiver<'a, 'store, Fetch> {
    transaction: &'a Transaction<'store>,
    recipes: &'a [(Recipe, Option<Recipe>)],
    fetch: Fetch,
    is_whole: Vec<bool>,
}

impl Reader {
    /// Shows the position, the contents and the stored form of each of `wanted` that is here and whole.
    pub fn deliver(
        &self,
        wanted: &[Wanted],
        mut show: impl FnMut(usize, &[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut lacking: HashMap<Wanted, usize> = wanted.iter().copied().zip(0..).collect();
        let mut index = self.blocks.index();
        loop {
            let find = |&(digest, bytes): &Wanted| {
                let entries = index.find(digest).map(|(_, entry)| entry);
                entries.filter(move |entry| entry.block_bytes() == bytes)
            };
            let entries: Vec<_> = lacking.keys().flat_map(find).collect();
            self.blocks.check(&entries, |entry, block, stored| {
                let position = lacking.remove(&(entry.digest, block.len()));
                position.map_or(Ok(()), |position| show(position, block, stored))
            })?;
            // They may be new, or have been moved.
            if lacking.is_empty()
                || std::mem::replace(&mut index, self.blocks.refresh()?).is_same_as(&index)
            {
                return Ok(());
            }
        }
    }
}

impl Transaction<'_> {
    /// Gets what the store lacks of some contents, and returns for each whether it will be whole once this has
    /// [settled](Self::settle). What they share with the recipe beside them is taken to be there. All else is verified.
    ///
    /// `fetch` delivers what it can of the blocks that it is asked for.
    pub fn receive(
        &self,
        recipes: &[(Recipe, Option<Recipe>)],
        fetch: impl FnMut(&[Wanted], Deliver) -> Result<()>,
    ) -> Result<Vec<bool>> {
        let root = |(index, (recipe, _)): (usize, &(Recipe, _))| Part {
            recipe: index,
            height: recipe.height(),
            first: 0,
            digest: recipe.root,
        };
        let is_whole = vec![true; recipes.len()];
        let mut receiver = Receiver { transaction: self, recipes, fetch, is_whole };
        receiver.descend(recipes.iter().enumerate().map(root).collect())?;
        Ok(receiver.is_whole)
    }
}

impl<Fetch: FnMut(&[Wanted], Deliver) -> Result<()>> Receiver<'_, '_, Fetch> {
    fn wanted(&self, part: &Part) -> Wanted {
        let block_bytes = self.recipes[part.recipe].0.block_size.bytes();
        (part.digest, if part.height == 0 { block_bytes } else { NODE_BYTES })
    }

    fn is_needed(&self, part: &Part) -> bool {
        let (recipe, base) = &self.recipes[part.recipe];
        let has_it = |base: &Recipe| {
            let digest = || self.transaction.reader.subtree(base, part.height, part.first).ok();
            base.block_size == recipe.block_size
                && part.height <= base.height()
                && digest() == Some(part.digest)
        };
        part.digest != Digest::ZERO && !base.as_ref().is_some_and(has_it)
    }

    fn descend(&mut self, mut parts: Vec<Part>) -> Result<()> {
        parts.retain(|part| self.is_needed(part));
        let has_nodes = parts.iter().any(|part| part.height > 0);
        for group in parts.chunks(if has_nodes { MOST_WANTED_NODES } else { MOST_WANTED_BLOCKS }) {
            let group: Vec<_> = group.iter().filter(|part| self.is_whole[part.recipe]).collect();
            let found = self.gather(group.iter().map(|part| self.wanted(part)).collect())?;
            let mut children = Vec::new();
            for part in group {
                let Some(node) = found.get(&self.wanted(part)) else {
                    self.is_whole[part.recipe] = false;
                    continue;
                };
                for (index, &digest) in (0..).zip(node.as_chunks::<DIGEST_BYTES>().0) {
                    let height = part.height - 1;
                    let first = part.first + index * span(height);
                    children.push(Part { height, first, digest: Digest(digest), ..*part });
                }
            }
            self.descend(children)?;
        }
        Ok(())
    }

    /// Returns those of `wanted` that the store has now, with the contents of the nodes among them.
    fn gather(&mut self, mut wanted: Vec<Wanted>) -> Result<HashMap<Wanted, Vec<u8>>> {
        let (transaction, mut found, mut seen) = (self.transaction, HashMap::new(), HashSet::new());
        let kept =
            |block: &[u8]| if block.len() == NODE_BYTES { block.to_vec() } else { Vec::new() };
        wanted.retain(|&block| {
            // A node cannot be read before it has settled.
            if block.1 != NODE_BYTES && lock(&transaction.pending).contains(&block.0) {
                found.insert(block, Vec::new());
                return false;
            }
            seen.insert(block)
        });
        transaction.reader.deliver(&wanted, |position, block, _| {
            found.insert(wanted[position], kept(block));
            Ok(())
        })?;
        wanted.retain(|block| !found.contains_key(block));
        if wanted.is_empty() {
            return Ok(found);
        }
        let (mut decoder, mut block) = (Decoder::default(), Vec::new());
        let segment = &mut lock(&transaction.hand).segment;
        (self.fetch)(&wanted, &mut |position, stored| {
            let Some(&(digest, bytes)) = wanted.get(position) else { return Ok(false) };
            block.resize(bytes, 0);
            if stored.len() > bytes || !decoder.verify(stored, &mut block, digest) {
                return Ok(false);
            }
            found.insert((digest, bytes), kept(&block));
            if lock(&transaction.pending).insert(digest) {
                if !segment.fits(bytes) {
                    transaction.flush(segment)?;
                }
                segment.add_stored(digest, &block, stored)?;
            }
            Ok(true)
        })?;
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::super::{BlockSize, Edit, Store};
    use super::*;

    const BLOCK: usize = 64 << 10;

    fn write(store: &Store, base: &Recipe, changed: &[(u64, &[u8])], bytes: u64) -> Recipe {
        let transaction = store.begin().unwrap();
        let edit = Edit { base, kept_bytes: base.bytes };
        let recipe = transaction.add_blocks(edit, changed, bytes).unwrap();
        transaction.settle().map(|()| recipe).unwrap()
    }

    /// Returns whether it is whole, and how many blocks were asked for.
    fn copy(
        from: &Store,
        to: &Store,
        recipes: (Recipe, Option<Recipe>),
        flip: u8,
    ) -> (bool, usize) {
        let (reader, transaction, mut count) = (from.reader().unwrap(), to.begin().unwrap(), 0);
        let fetch = |wanted: &[Wanted], deliver: Deliver| {
            count += wanted.len();
            reader.deliver(wanted, |position, _, stored| {
                let stored: Vec<u8> = stored.iter().map(|byte| byte ^ flip).collect();
                deliver(position, &stored).map(|is_right| assert_eq!(is_right, flip == 0))
            })
        };
        let is_whole = transaction.receive(&[recipes], fetch).unwrap()[0];
        transaction.settle().map(|()| (is_whole, count)).unwrap()
    }

    #[test]
    fn only_what_is_lacking_travels_and_it_outlasts_gc() {
        let folder = tempfile::tempdir().unwrap();
        let [from, to] =
            ["from", "to"].map(|name| Store::create(&folder.path().join(name)).unwrap());
        let mut bytes = vec![0; 200 * BLOCK - 5];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        let (blocks, length): (Vec<_>, _) = ((0..).zip(bytes.chunks(BLOCK)).collect(), bytes.len());
        let first = write(&from, &Recipe::empty(BlockSize::DEFAULT), &blocks, length as u64);
        assert_eq!(copy(&from, &to, (first, None), 1), (false, 1));
        assert_eq!(copy(&from, &to, (first, None), 0), (true, 203));
        assert_eq!(copy(&from, &to, (first, None), 0), (true, 0));

        let second = write(&from, &first, &[(150, b"short")], length as u64);
        assert_eq!(copy(&from, &to, (second, Some(first)), 0), (true, 3));
        assert!(to.reserve().is_ok() && to.gc().is_err());
        to.gc_keeping(|| vec![second]).unwrap();
        bytes[150 * BLOCK..][..BLOCK].fill(0);
        bytes[150 * BLOCK..][..5].copy_from_slice(b"short");
        let mut read = vec![1; length];
        to.reader().unwrap().read(&second, 0, &mut read).unwrap();
        assert!(read == bytes);
    }
}
