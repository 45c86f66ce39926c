//! Where two recipes differ.

use std::ops::Range;

use super::Store;
use super::error::Result;
use super::recipe::{Reader, Recipe, span};
use super::size::FANOUT;
use crate::CHUNK_BYTES;

struct Comparison {
    reader: Reader,
    recipes: [Recipe; 2],
    /// The length that both have.
    common_bytes: u64,
    ranges: Vec<Range<u64>>,
}

impl Comparison {
    fn add(&mut self, range: Range<u64>) {
        match self.ranges.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ if range.is_empty() => {}
            _ => self.ranges.push(range),
        }
    }

    fn compare_trees(&mut self, height: u32, first: u64) -> Result<()> {
        let size = self.recipes[0].block_size.bytes() as u64;
        let digest = |side: usize| self.reader.subtree(&self.recipes[side], height, first);
        match first * size {
            start if start >= self.common_bytes || digest(0)? == digest(1)? => Ok(()),
            start if height == 0 && start + size <= self.common_bytes => {
                self.add(start..start + size);
                Ok(())
            }
            // The longer may differ only in what the other lacks.
            start if height == 0 => self.compare_bytes(start..self.common_bytes),
            _ => (0..FANOUT as u64).try_for_each(|child| {
                self.compare_trees(height - 1, first + child * span(height - 1))
            }),
        }
    }

    fn compare_bytes(&mut self, range: Range<u64>) -> Result<()> {
        let size = self.recipes[0].block_size.bytes().min(self.recipes[1].block_size.bytes());
        let read = |side: usize| {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            self.reader.read(&self.recipes[side], range.start, &mut bytes).map(|()| bytes)
        };
        let (one, other) = (read(0)?, read(1)?);
        for (start, (one, other)) in
            range.step_by(size).zip(one.chunks(size).zip(other.chunks(size)))
        {
            if one != other {
                self.add(start..start + one.len() as u64);
            }
        }
        Ok(())
    }

    /// The first chunk from `offset` on in which either has more than zeros.
    fn next_chunk(&self, offset: u64) -> Result<Option<u64>> {
        let [one, other] =
            self.recipes.each_ref().map(|recipe| self.reader.next_chunk(recipe, offset));
        Ok(one?.into_iter().chain(other?).min().filter(|&start| start < self.common_bytes))
    }
}

impl Store {
    /// The ranges of the blocks in which two names differ, and what only the longer has.
    pub fn diff(&self, one: &str, other: &str) -> Result<Vec<Range<u64>>> {
        let pins = [self.pin(one)?, self.pin(other)?];
        let recipes @ [one, other] = pins.each_ref().map(|pin| pin.recipe);
        let common_bytes = one.bytes.min(other.bytes);
        let mut comparison =
            Comparison { reader: self.reader()?, recipes, common_bytes, ranges: Vec::new() };
        if one.block_size == other.block_size {
            comparison.compare_trees(one.height().min(other.height()), 0)?;
        } else {
            let mut end = 0;
            while end < common_bytes
                && let Some(start) = comparison.next_chunk(end)?
            {
                end = common_bytes.min(start + CHUNK_BYTES as u64);
                comparison.compare_bytes(start..end)?;
                self.report(end, Some(common_bytes));
            }
        }
        comparison.add(common_bytes..one.bytes.max(other.bytes));
        Ok(comparison.ranges)
    }
}
