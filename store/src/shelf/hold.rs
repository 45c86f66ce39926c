//! Blocks that are not evicted, since someone has yet to read them.
//!
//! Each holder has a locked file with a line for each change. So its holds end with its process.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;
use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::rand::{GetRandomFlags, getrandom};

use super::{BlockId, HOLDS, Shelf, is_at, list};
use crate::lock;

/// A file is written anew once it has so many lines, and twice as many as it needs.
const LEAST_STALE_LINES: usize = 4096;
const NAME_DIGITS: usize = 32;

/// Keeps each block until it has been removed as often as it was added. A block need not be there yet.
///
/// Where its file cannot be written it holds nothing, which costs only time.
pub struct Hold {
    shelf: Arc<Shelf>,
    counts: HashMap<BlockId, u32>,
    log: Option<Log>,
}

struct Log {
    file: File,
    path: PathBuf,
    bytes: u64,
    lines: usize,
}

impl Log {
    fn begin(shelf: &Shelf) -> io::Result<Self> {
        let mut name = [0; NAME_DIGITS / 2];
        rustix::io::retry_on_intr(|| getrandom(&mut name, GetRandomFlags::empty()))?;
        let path = shelf.root.join(format!("{HOLDS}/{:032x}", u128::from_le_bytes(name)));
        // Nobody may find it before it is locked, and take it for a dead one's.
        let (_turn, file) = (shelf.turn()?, shelf.create(&path)?);
        file.lock().map(|()| Self { file, path, bytes: 0, lines: 0 })
    }

    fn append<'a>(
        mut self,
        sign: char,
        ids: impl Iterator<Item = &'a BlockId>,
    ) -> io::Result<Self> {
        let mut text = String::new();
        for id in ids {
            let _ = writeln!(text, "{sign}{id}");
            self.lines += 1;
        }
        self.file.write_all_at(text.as_bytes(), self.bytes)?;
        self.bytes += text.len() as u64;
        Ok(self)
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Hold {
    /// It has no file until it holds something.
    pub fn new(shelf: &Arc<Shelf>) -> Self {
        Self { shelf: Arc::clone(shelf), counts: HashMap::new(), log: None }
    }

    /// Counts each once more.
    pub fn add(&mut self, ids: impl IntoIterator<Item = BlockId>) {
        let is_new = |id: &BlockId| {
            *self.counts.entry(*id).and_modify(|count| *count += 1).or_insert(1) == 1
        };
        let new = Vec::from_iter(ids.into_iter().filter(is_new));
        self.note('+', &new);
    }

    /// Counts each once less.
    pub fn remove(&mut self, ids: impl IntoIterator<Item = BlockId>) {
        let is_last = |id: &BlockId| {
            self.counts.get_mut(id).is_some_and(|count| {
                *count -= 1;
                *count == 0
            }) && self.counts.remove(id).is_some()
        };
        let freed = Vec::from_iter(ids.into_iter().filter(is_last));
        self.note('-', &freed);
    }

    fn note(&mut self, sign: char, ids: &[BlockId]) {
        if ids.is_empty() || self.shelf.is_off() {
            return;
        }
        let most_lines = LEAST_STALE_LINES.max(2 * self.counts.len());
        self.log = match self.log.take() {
            _ if self.counts.is_empty() => None,
            Some(log) if log.lines < most_lines && is_at(&log.file, &log.path) => {
                log.append(sign, ids.iter()).ok()
            }
            // A file that could not be written is not tried again for each block that is let go.
            None if sign == '-' => None,
            _old => {
                Log::begin(&self.shelf).and_then(|log| log.append('+', self.counts.keys())).ok()
            }
        };
        if self.counts.is_empty() {
            *lock(&self.shelf.futile_until) = None;
        }
    }
}

impl Shelf {
    /// What all processes hold. The caller has the turn.
    pub(super) fn held(&self) -> io::Result<HashSet<BlockId>> {
        let (mut all, folder) = (HashSet::new(), self.root.join(HOLDS));
        let is_ours =
            |name: &String| name.len() == NAME_DIGITS && u128::from_str_radix(name, 16).is_ok();
        for path in list(&folder)?.into_iter().filter(is_ours).map(|name| folder.join(name)) {
            let (Ok(mut file), mut text, mut own) = (File::open(&path), Vec::new(), HashSet::new())
            else {
                continue;
            };
            if !matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
                let _ = fs::remove_file(path);
                continue;
            }
            file.read_to_end(&mut text)?;
            for line in String::from_utf8_lossy(&text).lines() {
                match line
                    .split_at_checked(1)
                    .and_then(|(sign, id)| Some((sign, BlockId::parse(id)?)))
                {
                    Some(("+", id)) => _ = own.insert(id),
                    Some((_, id)) => _ = own.remove(&id),
                    None => {}
                }
            }
            all.extend(own);
        }
        Ok(all)
    }
}
