//! A pager's figures, in an unnamed file among its own descriptors.
//!
//! A reader opens that through `/proc`, so the kernel decides who may, and nothing is left behind.
//! The pager writes it only while a reader holds a lock on it.
#![forbid(unsafe_code)]

use std::fs::{self, File};
use std::hash::BuildHasher;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustc_hash::FxBuildHasher;
use rustix::fs::{FlockOperation, MemfdFlags, flock, memfd_create};

use crate::config::Backend;
use crate::policy::{MOST_SETS, Pattern, SetId};

/// It has the version of the layout in it, so a reader finds no board that it cannot read.
const NAME: &str = "pagewell-board-1";
const HEAD_WORDS: usize = 7;
const SET_WORDS: usize = 8;
const MOST_BYTES: usize = 8 * (HEAD_WORDS + MOST_SETS * SET_WORDS);
const BACKENDS: [Backend; 2] = [Backend::Uffd, Backend::File];
const PATTERNS: [Pattern; 3] = [Pattern::Inferred, Pattern::Sequential, Pattern::Random];

/// What has been done for a set so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Faults on missing pages.
    pub faults: u64,
    /// From the spill files.
    pub read_bytes: u64,
    /// To them.
    pub written_bytes: u64,
    /// How long threads have waited for its pages while someone looked.
    pub stalled: Duration,
}

/// The state of a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SetFigures {
    /// Which.
    pub set: SetId,
    /// In memory.
    pub resident_bytes: u64,
    /// On disk only.
    pub spilled_bytes: u64,
    /// What the policy takes it for, or `Inferred` while there is no evidence.
    pub pattern: Pattern,
    /// Its counters.
    pub tally: Tally,
}

/// The state of a pager.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sheet {
    /// When it was written, as [`super::now`] has it.
    pub time: Duration,
    /// Its backend.
    pub backend: Backend,
    /// The budget of its tree.
    pub budget_bytes: u64,
    /// What the compressed tier takes.
    pub compressed_bytes: u64,
    /// In the order of their numbers.
    pub sets: Vec<SetFigures>,
}

fn number_in<T: PartialEq>(all: &[T], one: T) -> u64 {
    all.iter().position(|other| *other == one).unwrap_or(0) as u64
}

impl Sheet {
    fn encode(&self) -> Vec<u8> {
        let Self { time, backend, budget_bytes, compressed_bytes, ref sets } = *self;
        let mut words = vec![
            0,
            sets.len() as u64,
            time.as_nanos() as u64,
            number_in(&BACKENDS, backend),
            budget_bytes,
            compressed_bytes,
            0,
        ];
        for &SetFigures { set, resident_bytes, spilled_bytes, pattern, tally } in sets {
            words.extend([
                set.0.into(),
                resident_bytes,
                spilled_bytes,
                number_in(&PATTERNS, pattern),
            ]);
            words.extend([
                tally.faults,
                tally.read_bytes,
                tally.written_bytes,
                tally.stalled.as_nanos() as u64,
            ]);
        }
        words[0] = FxBuildHasher.hash_one(&words[1..]);
        words.into_iter().flat_map(u64::to_ne_bytes).collect()
    }

    /// Nothing if it was read while it was being written.
    fn decode(bytes: &[u8]) -> Option<Self> {
        let words: Vec<u64> =
            bytes.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word)).collect();
        let [sum, count, time, backend, budget_bytes, compressed_bytes, _] =
            *words.first_chunk::<HEAD_WORDS>()?;
        let words = words.get(..HEAD_WORDS + SET_WORDS * (count as usize).min(MOST_SETS))?;
        (sum == FxBuildHasher.hash_one(&words[1..])).then_some(())?;
        let set = |&[
            set,
            resident_bytes,
            spilled_bytes,
            pattern,
            faults,
            read_bytes,
            written_bytes,
            stalled,
        ]: &[u64; SET_WORDS]| {
            let tally =
                Tally { faults, read_bytes, written_bytes, stalled: Duration::from_nanos(stalled) };
            Some(SetFigures {
                set: SetId(set as u16),
                resident_bytes,
                spilled_bytes,
                pattern: *PATTERNS.get(pattern as usize)?,
                tally,
            })
        };
        Some(Self {
            time: Duration::from_nanos(time),
            backend: *BACKENDS.get(backend as usize)?,
            budget_bytes,
            compressed_bytes,
            sets: words[HEAD_WORDS..].as_chunks().0.iter().map(set).collect::<Option<_>>()?,
        })
    }
}

/// The pager's side. Where the file cannot be made, the pager is not seen.
pub(crate) struct Board(Option<File>);

impl Board {
    pub fn create() -> Self {
        Self(memfd_create(NAME, MemfdFlags::CLOEXEC).ok().map(File::from))
    }

    /// Writes the `sheet` if someone is watching, and returns whether that is so.
    pub fn post(&self, sheet: impl FnOnce() -> Sheet) -> bool {
        let Some(file) = &self.0 else { return false };
        let is_watched = flock(file, FlockOperation::NonBlockingLockExclusive)
            == Err(rustix::io::Errno::WOULDBLOCK);
        match is_watched {
            true => _ = file.write_all_at(&sheet().encode(), 0),
            false => _ = flock(file, FlockOperation::Unlock),
        }
        is_watched
    }
}

/// The reader's side.
pub struct Watch(File);

fn entries(folder: PathBuf) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

impl Watch {
    /// The paths that open the boards of the process with this folder in `/proc`, the latest last.
    pub fn find(process: &Path) -> Vec<PathBuf> {
        let target = PathBuf::from(format!("/memfd:{NAME} (deleted)"));
        entries(process.join("task"))
            .filter(|task| {
                fs::read(task.join("comm")).is_ok_and(|name| name == b"pagewell-pager\n")
            })
            .flat_map(|task| entries(task.join("fd")))
            .filter(|file| fs::read_link(file).is_ok_and(|found| found == target))
            .collect()
    }

    /// Has the pager write its board, a few times a second, until this is dropped.
    pub fn open(path: &Path) -> Option<Self> {
        File::open(path).ok().map(Self)
    }

    /// The last that the pager has written.
    pub fn read(&self) -> Option<Sheet> {
        // The pager has the lock for an instant, or for as long as it is stopped in that instant.
        flock(&self.0, FlockOperation::NonBlockingLockShared).ok()?;
        let mut bytes = vec![0; MOST_BYTES];
        let length = self.0.read_at(&mut bytes, 0).ok()?;
        Sheet::decode(&bytes[..length])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sheet_is_read_whole_or_not_at_all() {
        let tally =
            Tally { faults: 3, read_bytes: 4, written_bytes: 5, stalled: Duration::from_nanos(6) };
        let set = SetFigures {
            set: SetId(9),
            resident_bytes: 1,
            spilled_bytes: 2,
            pattern: Pattern::Random,
            tally,
        };
        let sheet = Sheet {
            time: Duration::from_secs(7),
            backend: Backend::File,
            budget_bytes: 8,
            compressed_bytes: 9,
            sets: vec![set; 2],
        };
        let bytes = sheet.encode();
        assert_eq!(Sheet::decode(&[&bytes[..], &[1; 64]].concat()), Some(sheet));
        for index in 0..bytes.len() {
            let mut torn = bytes.clone();
            torn[index] ^= 1;
            assert_eq!([Sheet::decode(&torn), Sheet::decode(&bytes[..index])], [None, None]);
        }
    }
}
