//! Files at a path. Their version is their inode, their size and their two times, of which no user can set that of the change.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind::*};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pagewell_cluster::internal::invalid;
use pagewell_rpc::lock;
use pagewell_sets::internal::{error, io_error};
use pagewell_store::{real_path, shelf};
use rustix::fs::{OFlags, SeekFrom};

use super::upload::is_draft;
use super::{Listing, Location, MOST_FILES, Object, changed, too_many};
use crate::{Error, ErrorKind, Result};

/// Two changes within this time may get the same time stamp. The second is for file systems with whole seconds.
const TICK: Duration = Duration::from_millis(20);
const COARSE_TICK: Duration = Duration::from_secs(2);
/// How far a filer's clock may be behind ours.
const SKEW: Duration = Duration::from_secs(5);
/// Of folders within a source.
const MOST_DEPTH: usize = 64;
const MOST_REMEMBERED: usize = 4096;

/// Whether `path` is on a file system whose files are on another machine, or may be.
pub fn is_remote(path: &Path) -> bool {
    // NFS, SMB, CIFS, SMB2, FUSE, Ceph, Lustre, GPFS, BeeGFS, 9P and AFS twice.
    const KINDS: [u32; 12] = [
        0x6969,
        0x517b,
        0xff53_4d42,
        0xfe53_4d42,
        0x6573_5546,
        0x00c3_6400,
        0x0bd0_0bd0,
        0x4750_4653,
        0x1983_0326,
        0x0102_1997,
        0x5346_414f,
        0x6b41_4653,
    ];
    rustix::fs::statfs(path).is_ok_and(|system| KINDS.contains(&(system.f_type as u32)))
}

fn unreadable(path: &Path, cause: io::Error) -> Error {
    let kind = match cause.kind() {
        NotFound | NotADirectory => ErrorKind::Missing,
        PermissionDenied => ErrorKind::Denied,
        _ => return io_error(format_args!("{path:?} cannot be read"), cause),
    };
    error(kind, format_args!("{path:?} cannot be read: {cause}"))
}

/// Opening a file makes a network file system ask its server.
fn open(path: &Path) -> io::Result<(File, Metadata)> {
    let file =
        File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(path)?;
    file.metadata().map(|status| (file, status))
}

/// It leaves out the device, whose number differs from host to host.
fn tag_of(file: &Metadata) -> String {
    format!(
        "{:x}-{:x}.{:x}-{:x}.{:x}",
        file.ino(),
        file.mtime(),
        file.mtime_nsec(),
        file.ctime(),
        file.ctime_nsec()
    )
}

/// How long it is until any further change is sure to get another time stamp.
fn unrest(file: &Metadata) -> Duration {
    let tick = if file.ctime_nsec() == 0 { COARSE_TICK } else { TICK };
    let change = UNIX_EPOCH + Duration::from_secs(file.ctime().max(0) as u64 + 1);
    if SystemTime::now().duration_since(change).is_ok_and(|age| age > tick + SKEW) {
        Duration::ZERO
    } else {
        tick
    }
}

#[derive(Default)]
struct Walk {
    source: PathBuf,
    files: Vec<(PathBuf, Arc<Object>)>,
    unrest: Duration,
    /// The folders that it is in, by device and inode.
    within: Vec<(u64, u64)>,
}

impl Walk {
    fn visit(&mut self, path: &Path, name: PathBuf) -> Result<()> {
        let fail = |cause| unreadable(path, cause);
        let (kind, location) = (path.metadata().map_err(fail)?, Location::Path(path.into()));
        if kind.is_dir() {
            if self.within.contains(&(kind.dev(), kind.ino())) || self.within.len() > MOST_DEPTH {
                return Err(invalid(format_args!(
                    "{path:?} is a link to a folder that it is in, or lies deeper than {MOST_DEPTH} folders"
                )));
            }
            self.within.push((kind.dev(), kind.ino()));
            for entry in fs::read_dir(path).map_err(fail)? {
                let own = entry.map_err(fail)?.file_name();
                if !is_draft(&own) && own != shelf::OWN {
                    self.visit(&path.join(&own), name.join(&own))?;
                }
            }
            self.within.pop();
            return Ok(());
        }
        let unfit = || {
            invalid(format_args!(
                "{path:?} is no plain file or folder, so it has no version that could be cached"
            ))
        };
        let (file, status) = kind.is_file().then(|| open(path)).ok_or_else(unfit)?.map_err(fail)?;
        // The kernel's own files have lengths that mean nothing.
        if status.len() == 0
            && file.read_at(&mut [0], 0).is_ok_and(|count| count > 0)
            && file.metadata().map_err(fail)?.len() == 0
        {
            return Err(unfit());
        }
        if self.files.len() >= MOST_FILES {
            return Err(too_many(&Location::Path(self.source.as_path().into())));
        }
        self.unrest = self.unrest.max(unrest(&status));
        self.files
            .push((name, Arc::new(Object { location, bytes: status.len(), tag: tag_of(&status) })));
        Ok(())
    }
}

pub fn list(given: &Path) -> Result<Listing> {
    let path = real_path(given).map_err(|cause| unreadable(given, cause))?;
    let mut walk = Walk { source: path.clone(), ..Walk::default() };
    let is_folder = path.is_dir();
    walk.visit(&path, given.file_name().filter(|_| !is_folder).unwrap_or_default().into())?;
    // What is read from now on is not changed again under the same tag.
    std::thread::sleep(walk.unrest);
    Ok(Listing {
        is_folder,
        files: walk.files.into_iter().map(|(name, object)| (name.into(), object)).collect(),
    })
}

/// A write sets the times before it moves its bytes, and a store into a mapping sets them only if its page was clean.
/// So this waits for the writes under way, as a search for data does, and has the pages cleaned.
fn settle(object: &Object, file: &File) {
    static SETTLED: Mutex<BTreeSet<u128>> = Mutex::new(BTreeSet::new());
    let version = object.id().version;
    if !lock(&SETTLED).contains(&version) {
        let _ = (rustix::fs::seek(file, SeekFrom::Data(0)), file.sync_data());
        let mut settled = lock(&SETTLED);
        if settled.len() >= MOST_REMEMBERED {
            settled.clear();
        }
        settled.insert(version);
    }
}

pub fn fetch(object: &Object, path: &Path, offset: u64, target: &mut [u8]) -> Result<()> {
    let fail = |cause: io::Error| match cause.kind() {
        UnexpectedEof | StaleNetworkFileHandle => changed(&object.location),
        NotFound => error(
            ErrorKind::Changed,
            format_args!("{path:?} is gone, or a worker does not have it at that path"),
        ),
        _ => unreadable(path, cause),
    };
    let current = || match open(path).map_err(fail)? {
        (file, status) if status.len() == object.bytes && tag_of(&status) == object.tag => Ok(file),
        _ => Err(changed(&object.location)),
    };
    let file = current()?;
    settle(object, &file);
    file.read_exact_at(target, offset).map_err(fail).and_then(|()| current().map(drop))
}
