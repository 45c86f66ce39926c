//! Reads all that the names lead to.

use std::collections::{HashMap, HashSet};

use super::Store;
use super::census::Census;
use super::digest::Digest;
use super::error::{ErrorKind, Result};
use super::lock::Lock;
use super::pack::{self, Entry};
use super::parallel::in_order;
use super::recipe::Reader;

/// The entries that one thread checks at a time.
pub const BATCH_ENTRIES: usize = 32;

/// What has been found in a store.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verdict {
    /// The stored size of the blocks that were read.
    pub checked_bytes: u64,
    /// The names that cannot be read whole.
    pub damaged: Vec<String>,
    /// One line for each other file that is damaged, with what to do about it.
    pub faults: Vec<String>,
}

impl Verdict {
    /// Whether nothing is damaged.
    pub fn is_sound(&self) -> bool {
        self.damaged.is_empty() && self.faults.is_empty()
    }
}

struct Search<'a> {
    reader: Reader,
    blocks: &'a HashSet<Digest>,
    /// Whether each node that has been seen leads to one of those.
    nodes: HashMap<Digest, bool>,
}

impl Search<'_> {
    fn finds(&mut self, digest: Digest, height: u32) -> Result<bool> {
        if self.blocks.contains(&digest) || height == 0 || digest == Digest::ZERO {
            return Ok(self.blocks.contains(&digest));
        }
        if let Some(&known) = self.nodes.get(&digest) {
            return Ok(known);
        }
        let found = match self.reader.node(digest) {
            Err(error) if error.kind() == ErrorKind::Damaged => true,
            node => node?
                .iter()
                .try_fold(false, |found, &child| Ok(found || self.finds(child, height - 1)?))?,
        };
        self.nodes.insert(digest, found);
        Ok(found)
    }
}

impl Store {
    /// The names that lead to any of `blocks`, or to a node that is damaged.
    pub(super) fn touched_by(&self, blocks: &HashSet<Digest>) -> Result<Vec<String>> {
        let mut names = Vec::new();
        if !blocks.is_empty() {
            let (records, _) = self.records()?;
            let mut search = Search { reader: self.reader()?, blocks, nodes: HashMap::new() };
            for record in records {
                if search.finds(record.recipe.root, record.recipe.height())? {
                    names.push(record.name);
                }
            }
        }
        Ok(names)
    }

    /// Checks every block that has a holder, and the files that lead to them.
    pub fn verify(&self) -> Result<Verdict> {
        let _blocks = Lock::against_gc(&self.folder)?;
        let (records, errors) = self.records()?;
        let census =
            Census::take(self, &records.iter().map(|record| record.recipe).collect::<Vec<_>>())?;
        let (holdings, mut lost) = (census.holdings()?, census.lost.clone());
        let (total_bytes, mut checked_bytes) =
            (holdings.values().map(|holding| holding.bytes).sum(), 0);
        let check = |_: &mut (), batch: &[Entry]| {
            let damaged = census.reader.blocks.check(batch, |_, _, _| Ok(()))?;
            Ok((batch.iter().map(|entry| u64::from(entry.stored_bytes)).sum::<u64>(), damaged))
        };
        census.gather(&holdings, |entries| {
            let count = |batches: &mut dyn Iterator<Item = Result<(u64, HashSet<Digest>)>>| {
                for batch in batches {
                    let (bytes, damaged) = batch?;
                    lost.extend(damaged);
                    checked_bytes += bytes;
                    self.report(checked_bytes, Some(total_bytes));
                }
                Ok(())
            };
            in_order(entries.chunks(BATCH_ENTRIES).map(Ok), check, count).map(drop)
        })?;
        let runs = census.index.runs.iter().filter_map(|run| run.scan().find_map(Result::err));
        let mut faults: Vec<String> =
            errors.into_iter().chain(runs).map(|error| error.to_string()).collect();
        let mendable = |what: String| {
            format!("{what} is damaged, and nothing is lost by that: `pagewell store gc` mends it")
        };
        for record in records.iter().filter(|record| !record.is_whole) {
            faults.push(mendable(format!("a copy of the record of {:?}", record.name)));
        }
        for path in
            pack::list(&self.folder)?.into_iter().map(|pack| pack::path_of(&self.folder, pack))
        {
            if pack::read_table(&path)?.is_none() {
                faults.push(mendable(format!("the table of {path:?}")));
            }
        }
        Ok(Verdict { checked_bytes, damaged: self.touched_by(&lost)?, faults })
    }
}
