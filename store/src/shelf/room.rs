//! Keeps the folder within its size.
//!
//! A locked file has the sum of the blocks. It grows before a block does and shrinks after one has gone,
//! so a crash leaves it too high. It is counted anew before anything is evicted, and after a reboot.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, fallocate, statvfs};
use rustix::io::Errno;

use super::claim::DRAFT;
use super::{BLOCKS, BlockId, Shelf, Use, is_at, list, lock_while};
use crate::lock;

const USAGE: &str = "usage";
const USAGE_BYTES: usize = 96;
const PATIENCE: Duration = Duration::from_secs(20);
/// Unless it is given a size, it takes this share of its disk, up to the second.
const USUAL_DIVISOR: u64 = 10;
const MOST_USUAL_BYTES: u64 = 32 << 30;
/// It does not grow into the last share of its disk, or the second if that is less.
const MARGIN_DIVISOR: u64 = 16;
const MOST_MARGIN_BYTES: u64 = 2 << 30;
/// An eviction frees this share more than it must, since it looks at every block.
const BATCH_DIVISOR: u64 = 16;
/// One that took longer than the first and found little is not repeated for so many times as long.
const SLOW_COUNT: Duration = Duration::from_millis(10);
const FUTILE_FACTOR: u32 = 20;

static BOOT: LazyLock<String> = LazyLock::new(|| {
    fs::read_to_string("/proc/sys/kernel/random/boot_id")
        .map_or("unknown".to_owned(), |id| id.trim().to_owned())
});

/// A block that is there.
#[derive(Clone, Copy, Debug)]
pub struct Item {
    /// Its name.
    pub id: BlockId,
    /// On disk.
    pub bytes: u64,
    /// The last.
    pub usage: Use,
    /// Whether someone has yet to read it.
    pub is_held: bool,
}

/// Picks blocks that are not held, until they have so many bytes or none is left.
pub type Choose = fn(Vec<Item>, u64) -> Vec<Item>;

/// What a folder holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The most that it may.
    pub capacity_bytes: u64,
    /// On disk.
    pub bytes: u64,
    /// How many.
    pub blocks: u64,
    /// Those that they are of.
    pub files: u64,
}

/// The lock on the sum.
pub(super) struct Turn {
    file: File,
    used: Option<u64>,
    /// What the folder was last given.
    capacity: Option<u64>,
}

fn parse(text: &str) -> Option<(Option<u64>, Option<u64>)> {
    let [boot, used, capacity] = Vec::from_iter(text.split_whitespace())[..] else { return None };
    Some((used.parse().ok().filter(|_| boot == *BOOT), capacity.parse().ok()))
}

impl Turn {
    fn save(&mut self, used: u64) -> io::Result<()> {
        self.used = Some(used);
        let capacity = self.capacity.map_or("-".to_owned(), |bytes| bytes.to_string());
        let line = format!("{} {used} {capacity}", *BOOT);
        self.file.write_all_at(format!("{line:USAGE_BYTES$}\n").as_bytes(), 0)
    }
}

impl Shelf {
    pub(super) fn turn(&self) -> io::Result<Turn> {
        let (file, start, mut text) =
            (self.create(&self.root.join(USAGE))?, Instant::now(), Vec::new());
        lock_while(&file, || start.elapsed() < PATIENCE)?;
        (&file).take(USAGE_BYTES as u64).read_to_end(&mut text)?;
        let (used, capacity) = parse(&String::from_utf8_lossy(&text)).unwrap_or_default();
        Ok(Turn { file, used, capacity: self.capacity.filter(|_| !self.is_off()).or(capacity) })
    }

    /// The size of the disk that `folder` is or will be on, and what is free of it.
    pub fn disk_bytes(folder: &Path) -> (u64, u64) {
        let disk = folder.ancestors().find_map(|path| statvfs(path).ok());
        disk.map_or((0, 0), |disk| (disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize))
    }

    fn or_usual(&self, capacity: Option<u64>) -> u64 {
        capacity.unwrap_or_else(|| {
            (Self::disk_bytes(&self.root).0 / USUAL_DIVISOR).min(MOST_USUAL_BYTES)
        })
    }

    /// The most that its blocks take.
    pub fn capacity(&self) -> u64 {
        self.or_usual(
            self.capacity.or_else(|| parse(&fs::read_to_string(self.root.join(USAGE)).ok()?)?.1),
        )
    }

    /// All blocks, and their sum with those that are on their way. The drafts of dead processes go.
    fn count(&self, _: &Turn) -> io::Result<(Vec<Item>, u64)> {
        let (folder, held, mut items, mut used) =
            (self.root.join(BLOCKS), self.held()?, Vec::new(), 0);
        for name in list(&folder)? {
            let (path, draft) = (folder.join(&name), name.strip_suffix(DRAFT));
            let (Some(id), Ok(status)) =
                (BlockId::parse(draft.unwrap_or(&name)), path.symlink_metadata())
            else {
                continue;
            };
            if draft.is_none() {
                let usage = Use::decode(status.modified()?);
                items.push(Item { id, bytes: status.len(), usage, is_held: held.contains(&id) });
            } else if let Ok(file) = File::open(&path)
                && file.try_lock().is_ok()
                && is_at(&file, &path)
                && fs::remove_file(&path).is_ok()
            {
                continue;
            }
            used += status.len();
        }
        Ok((items, used))
    }

    /// Returns what that has freed.
    fn remove(&self, victims: impl IntoIterator<Item = Item>) -> u64 {
        victims
            .into_iter()
            .filter(|item| fs::remove_file(self.path(item.id)).is_ok())
            .map(|item| item.bytes)
            .sum()
    }

    /// Returns the sum, unless `bytes` more do not fit even after evictions.
    fn make_room(&self, turn: &mut Turn, bytes: u64) -> io::Result<Option<u64>> {
        let (capacity, (disk, free)) = (self.or_usual(turn.capacity), Self::disk_bytes(&self.root));
        let margin = (disk / MARGIN_DIVISOR).min(MOST_MARGIN_BYTES);
        // Near the end of the disk new blocks only take the place of old ones.
        let bound = |used: u64| capacity.min(used + free.saturating_sub(margin));
        if let Some(used) = turn.used.filter(|&used| used + bytes <= bound(used)) {
            return Ok(Some(used));
        }
        let start = Instant::now();
        if bytes > capacity || lock(&self.futile_until).is_some_and(|time| start < time) {
            return Ok(None);
        }
        let (items, mut used) = self.count(turn)?;
        let bound = bound(used);
        if used + bytes > bound {
            let wanted = used + bytes - bound + bound / BATCH_DIVISOR;
            let freed = self.remove((self.choose)(items, wanted));
            used -= freed;
            let is_futile = freed < wanted / 2 && start.elapsed() > SLOW_COUNT;
            *lock(&self.futile_until) = is_futile.then(|| start + start.elapsed() * FUTILE_FACTOR);
        }
        turn.save(used).map(|()| (used + bytes <= bound).then_some(used))
    }

    /// Gives a draft its length, if there is room.
    pub(super) fn reserve(&self, draft: &File, bytes: u64) -> io::Result<bool> {
        if self.is_off() {
            return Ok(false);
        }
        let mut turn = self.turn()?;
        let Some(used) = self.make_room(&mut turn, bytes)? else { return Ok(false) };
        turn.save(used + bytes)?;
        draft.set_len(bytes)?;
        match fallocate(draft, FallocateFlags::empty(), 0, bytes) {
            Ok(()) | Err(Errno::OPNOTSUPP) => Ok(true),
            Err(error) => Err(error.into()),
        }
    }

    /// Removes a draft or a block, if `path` is still that.
    pub(super) fn discard(&self, file: &File, path: &Path) {
        if !is_at(file, path) {
            return;
        }
        let (turn, bytes) = (self.turn(), file.metadata().map_or(0, |file| file.len()));
        // A damaged block may be longer than it was counted as, so that waits for the next count.
        let is_counted = path.extension().is_some();
        if is_at(file, path)
            && fs::remove_file(path).is_ok()
            && let Ok(mut turn) = turn
            && let Some(used) = turn.used.filter(|_| is_counted)
        {
            let _ = turn.save(used.saturating_sub(bytes));
        }
    }

    /// Evicts what a smaller size leaves no room for, and remembers that size.
    pub fn fit(&self) -> io::Result<()> {
        if self.capacity.is_none() || self.is_off() || !self.root.exists() {
            return Ok(());
        }
        let mut turn = self.turn()?;
        self.make_room(&mut turn, 0)?.map_or(Ok(()), |used| turn.save(used))
    }

    /// Says what is there, after removing all that is not held if it `clears`.
    pub fn tally(&self, clears: bool) -> io::Result<Tally> {
        let mut tally = Tally { capacity_bytes: self.capacity(), ..Tally::default() };
        if !self.root.try_exists()? {
            return Ok(tally);
        }
        let mut turn = self.turn()?;
        let (mut items, mut used) = self.count(&turn)?;
        if clears {
            for item in items.extract_if(.., |item| !item.is_held) {
                fs::remove_file(self.path(item.id))?;
                used -= item.bytes;
            }
            turn.save(used)?;
        }
        (tally.bytes, tally.blocks) =
            (items.iter().map(|item| item.bytes).sum(), items.len() as u64);
        tally.files = HashSet::<_>::from_iter(items.iter().map(|item| item.id.file)).len() as u64;
        Ok(tally)
    }
}
