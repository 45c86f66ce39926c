//! Programs and the files that go with them: plain files, each named by its SHA-256, so that they can be run where they lie.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, UNIX_EPOCH};

use pagewell_cluster::internal::{invalid, private};
use pagewell_rpc::lock;
use pagewell_sets::internal::{Context, make_folder, random_id, sync_folder};
use sha2::{Digest, Sha256};

use crate::Result;
use crate::ids::ContentId;
use crate::part::pour;

pub const MOST_CONTENT_BYTES: u64 = 1 << 30;
const FOLDER: &str = "programs";
const DRAFT: &str = "draft-";
const MOST_REMEMBERED_FILES: usize = 4096;
/// A file that has changed within this time may change again and keep its times.
const SETTLING: Duration = Duration::from_secs(2);

/// Remembers the contents of the files that have not changed.
#[derive(Default)]
pub struct Hasher(Mutex<BTreeMap<Version, ContentId>>);

type Version = (u64, u64, u64, Duration);

pub struct Contents {
    folder: PathBuf,
    pub hasher: Hasher,
}

fn version(status: &Metadata) -> Version {
    (
        status.dev(),
        status.ino(),
        status.len(),
        Duration::new(status.ctime() as u64, status.ctime_nsec() as u32),
    )
}

impl Hasher {
    pub fn content_of(&self, path: &Path) -> Result<ContentId> {
        let (file, now) =
            (File::open(path).cannot_be("read", path)?, UNIX_EPOCH.elapsed().unwrap_or_default());
        let version = version(&file.metadata().cannot_be("read", path)?);
        if let Some(&known) = lock(&self.0).get(&version) {
            return Ok(known);
        }
        let mut hasher = Sha256::new();
        pour(file, |bytes| {
            hasher.update(bytes);
            Ok(())
        })?;
        let content = ContentId(hasher.finalize().into());
        if version.3.saturating_add(SETTLING) < now {
            self.remember(version, content);
        }
        Ok(content)
    }

    fn remember(&self, version: Version, content: ContentId) {
        let mut known = lock(&self.0);
        if known.len() >= MOST_REMEMBERED_FILES {
            known.clear();
        }
        known.insert(version, content);
    }

    pub fn has(&self, path: &Path, content: ContentId) -> bool {
        let is_file = fs::metadata(path)
            .is_ok_and(|status| status.is_file() && status.len() <= MOST_CONTENT_BYTES);
        is_file && self.content_of(path).is_ok_and(|found| found == content)
    }
}

impl Contents {
    /// Those of the node with this folder, which no other process uses.
    pub fn open(data_dir: &Path) -> Self {
        let contents = Self { folder: data_dir.join(FOLDER), hasher: Hasher::default() };
        contents
            .names()
            .filter(|name| name.starts_with(DRAFT))
            .for_each(|name| drop(fs::remove_file(contents.folder.join(name))));
        contents
    }

    fn names(&self) -> impl Iterator<Item = String> {
        fs::read_dir(&self.folder)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|file| file.file_name().into_string().ok())
    }

    pub fn list(&self) -> Vec<ContentId> {
        self.names().filter_map(|name| ContentId::parse(&name)).collect()
    }

    fn path(&self, content: ContentId) -> PathBuf {
        self.folder.join(content.to_string())
    }

    /// Nothing if it is missing or damaged.
    pub fn find(&self, content: ContentId) -> Option<PathBuf> {
        Some(self.path(content)).filter(|path| self.hasher.has(path, content))
    }

    /// It is durable on return.
    pub fn receive(&self, content: ContentId, stream: impl Read) -> Result<PathBuf> {
        let (draft, path) =
            (self.folder.join(format!("{DRAFT}{:x}", random_id())), self.path(content));
        let write = || {
            make_folder(&self.folder)?;
            let (mut file, mut hasher) =
                (private().mode(0o700).open(&draft).cannot_be("written", &draft)?, Sha256::new());
            pour(stream.take(MOST_CONTENT_BYTES + 1), |bytes| {
                hasher.update(bytes);
                file.write_all(bytes).cannot_be("written", &draft)
            })?;
            if ContentId(hasher.finalize().into()) != content {
                return Err(invalid(
                    "a file of the job has changed while it was being stored: run the job again",
                ));
            }
            file.sync_all().cannot_be("written", &draft)?;
            drop(file);
            let status = fs::rename(&draft, &path)
                .and_then(|()| path.metadata())
                .cannot_be("written", &path)?;
            self.hasher.remember(version(&status), content);
            sync_folder(&self.folder)
        };
        write().inspect_err(|_| drop(fs::remove_file(&draft))).map(|()| path)
    }

    pub fn remove(&self, content: ContentId) {
        let _ = fs::remove_file(self.path(content));
    }
}
