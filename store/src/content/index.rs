//! Where each block is: all runs, as they were at one time.

use std::io::ErrorKind::NotFound;
use std::iter::Peekable;

use super::digest::Digest;
use super::error::Result;
use super::folder::{Folder, INDEX};
use super::pack::Entry;
use super::run::Run;

/// A run, and a place in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub run: usize,
    pub position: usize,
}

pub struct Index {
    /// The largest is first.
    pub runs: Vec<Run>,
    names: Vec<String>,
}

/// Entries in order.
pub type Sorted<'a> = Box<dyn Iterator<Item = Result<Entry>> + 'a>;

impl Index {
    pub fn open(folder: &Folder) -> Result<Self> {
        let mut names = folder.list(INDEX)?;
        loop {
            let runs: Result<Vec<_>> =
                names.iter().filter_map(|name| Run::open(folder, name).transpose()).collect();
            // A listing beside a merge can lack both the old runs and the new one.
            let listed = std::mem::replace(&mut names, folder.list(INDEX)?);
            match runs {
                Err(error) if listed == names || !error.is_caused_by(NotFound) => {
                    return Err(error);
                }
                Ok(mut runs) if listed == names => {
                    runs.sort_by_key(|run| std::cmp::Reverse(run.entries));
                    return Ok(Self { runs, names });
                }
                _ => {}
            }
        }
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.names == other.names
    }

    pub fn has(&self, run: &Run) -> bool {
        self.names.binary_search(&run.name).is_ok()
    }

    fn find_in(&self, run: usize, digest: Digest) -> Vec<(Slot, Entry)> {
        let mut found = Vec::new();
        self.runs[run]
            .find(digest, |(position, entry)| found.push((Slot { run, position }, entry)));
        found
    }

    /// The entries for `digest`. A run is read only when its turn comes.
    pub fn find(&self, digest: Digest) -> impl Iterator<Item = (Slot, Entry)> {
        (0..self.runs.len()).flat_map(move |run| self.find_in(run, digest))
    }

    /// Adds a durable run with `entries`, which takes in the runs that are not much larger.
    pub fn extend(&self, folder: &Folder, mut entries: Vec<Entry>) -> Result<()> {
        entries.sort_unstable();
        let total =
            |runs: &[Run]| entries.len() as u64 + runs.iter().map(|run| run.entries).sum::<u64>();
        let mut first = self.runs.len();
        while first > 0 && self.runs[first - 1].entries < 2 * total(&self.runs[first..]) {
            first -= 1;
        }
        loop {
            let runs = &self.runs[first..];
            let own: Sorted = Box::new(entries.iter().copied().map(Ok));
            match replace(folder, runs, total(runs), runs.iter().map(sorted).chain([own]).collect())
            {
                // A run may be damaged, or too large for the disk.
                Err(_) if !runs.is_empty() => first += 1,
                result => return result,
            }
        }
    }
}

pub fn sorted(run: &Run) -> Sorted<'_> {
    Box::new(run.scan().map(|found| Ok(found?.1)))
}

/// Writes one run of `sources`, and then removes the `old` ones.
pub fn replace(
    folder: &Folder,
    old: &[Run],
    most_entries: u64,
    sources: Vec<Sorted>,
) -> Result<()> {
    let mut sources: Vec<Peekable<Sorted>> = sources.into_iter().map(Iterator::peekable).collect();
    let mut last = None;
    let merged = std::iter::from_fn(|| {
        let heads = sources
            .iter_mut()
            .filter_map(|source| Some((source.peek()?.as_ref().ok().copied(), source)));
        // An error comes first.
        heads.min_by_key(|(head, _)| *head)?.1.next()
    });
    let is_new = |entry: &Result<Entry>| {
        !entry.as_ref().is_ok_and(|entry| last.replace(*entry) == Some(*entry))
    };
    Run::write(folder, most_entries, merged.filter(is_new))?;
    old.iter().try_for_each(|run| folder.remove(&run.path))
}
