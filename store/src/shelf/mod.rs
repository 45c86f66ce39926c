//! Blocks that can be had again from elsewhere: a file for each, in a folder of bounded size that processes share.
//!
//! Nothing is synced, and all that is read is verified. `docs/format-services.md` has the files and the locks.

mod block;
mod claim;
mod hold;
mod room;
#[cfg(test)]
mod tests;

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind::NotFound};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use block::Spares;
pub use block::{BLOCK_BYTES, BlockId, Frame, Use, footprint};
pub use claim::Claim;
pub use hold::Hold;
pub use room::{Choose, Item, Tally};

/// All that is ours lies in this, within the folder that the user names.
pub const OWN: &str = "pagewell-cache.v1";
const BLOCKS: &str = "blocks";
const HOLDS: &str = "holds";
/// Backup programs leave out a folder that has this file.
const TAG: (&str, &str) = ("CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55\n");
/// The pause between two tries of a lock doubles, up to the second.
const FIRST_PAUSE: Duration = Duration::from_micros(100);
const MOST_PAUSE: Duration = Duration::from_millis(4);

/// A folder of blocks. It is made when the first is stored, and again if it is deleted.
pub struct Shelf {
    root: PathBuf,
    /// Without one it is what the folder was last given.
    capacity: Option<u64>,
    choose: Choose,
    spares: Arc<Spares>,
    /// Until when it is no use to look for room again.
    futile_until: Mutex<Option<Instant>>,
}

/// Gives up with an error, since the holder may be a process that is stopped.
fn lock_while(file: &File, go_on: impl Fn() -> bool) -> io::Result<()> {
    let mut pause = FIRST_PAUSE;
    loop {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) if go_on() => std::thread::sleep(pause),
            Err(TryLockError::WouldBlock) => {
                return Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    "another process keeps it locked",
                ));
            }
            locked => return Ok(locked?),
        }
        pause = (2 * pause).min(MOST_PAUSE);
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    let identity = |file: fs::Metadata| (file.dev(), file.ino());
    file.metadata().is_ok_and(|own| fs::metadata(path).map(identity).ok() == Some(identity(own)))
}

/// The names in a folder that may not be there.
fn list(folder: &Path) -> io::Result<Vec<String>> {
    let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    match fs::read_dir(folder) {
        Err(error) if error.kind() == NotFound => Ok(Vec::new()),
        entries => entries?.map(|entry| entry.map(name)).collect(),
    }
}

impl Shelf {
    /// Touches no file. So many frames are kept for the next read.
    pub fn new(folder: &Path, capacity: Option<u64>, choose: Choose, spare_frames: usize) -> Self {
        let spares = Arc::new(Spares::new(spare_frames));
        Self { root: folder.join(OWN), capacity, choose, spares, futile_until: Mutex::default() }
    }

    /// With a size of 0 nothing is to be stored, held or evicted, and the folder does not remember that size.
    pub fn is_off(&self) -> bool {
        self.capacity == Some(0)
    }

    /// The one that it was made with.
    pub fn folder(&self) -> &Path {
        self.root.parent().expect("it was joined to one")
    }

    fn path(&self, id: BlockId) -> PathBuf {
        self.root.join(format!("{BLOCKS}/{id}"))
    }

    /// Opens a file of ours, and makes it and the folders first if need be.
    fn create(&self, path: &Path) -> io::Result<File> {
        let open = || {
            OpenOptions::new()
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .mode(0o600)
                .open(path)
        };
        match open() {
            Err(error) if error.kind() == NotFound => {
                for part in [BLOCKS, HOLDS] {
                    DirBuilder::new().recursive(true).mode(0o700).create(self.root.join(part))?;
                }
                fs::write(self.root.join(TAG.0), TAG.1).and_then(|()| open())
            }
            file => file,
        }
    }

    /// Memory for a block of `bytes`. It may hold anything.
    pub fn frame(&self, bytes: usize) -> io::Result<Frame> {
        Frame::new(&self.spares, bytes)
    }

    /// It may turn out to be damaged.
    pub fn has(&self, id: BlockId) -> bool {
        self.path(id).exists()
    }

    /// The `range` of a block of `bytes`, unless it is not there. One that is damaged is removed.
    pub fn read(
        &self,
        id: BlockId,
        bytes: usize,
        range: Range<usize>,
        usage: Use,
    ) -> Option<Frame> {
        let path = self.path(id);
        let (file, mut frame) = (File::open(&path).ok()?, self.frame(bytes).ok()?);
        if frame.load(&file, id, range).is_err() {
            self.discard(&file, &path);
            return None;
        }
        let _ = file.set_modified(usage.encode());
        Some(frame)
    }
}
