//! The data folder of a manager or a worker. It belongs to one cluster, one role and one process.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use pagewell_sets::internal::make_folder;
use serde::{Deserialize, Serialize};

use crate::disk;
use crate::error::{Context, Result, damaged, invalid};
use crate::folder::Folder;
use crate::gate::Role;
use crate::ids::WorkerId;

const LABEL: &str = "node.json";
/// The home of a worker's node.
pub const SHARDS: &str = "shards";
/// Where it listens, if it does. That takes the lock of the socket's folder, so it has one of its own.
pub const SOCKET: &str = "pool/socket";
/// A worker leaves this file once it is drained.
pub const DRAINED: &str = "drained";
/// A manager has this file while it has yet to hear enough workers to make up for a lost catalog.
pub const REBUILDING: &str = "rebuilding";
/// A process that was killed may take this long to let go of the folder.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

pub struct Home {
    pub path: PathBuf,
    pub id: WorkerId,
    _lock: File,
}

#[derive(Serialize, Deserialize)]
struct Label {
    cluster: String,
    role: String,
    id: WorkerId,
}

impl Home {
    pub fn claim(path: &Path, folder: &Folder, role: Role) -> Result<Self> {
        let (path, cluster) =
            (std::path::absolute(path).cannot_be("a folder", path)?, folder.cluster()?.to_string());
        make_folder(&path)?;
        let (lock, start) = (File::open(&path).cannot_be("read", &path)?, Instant::now());
        while !disk::try_lock(&lock, &path)? {
            if start.elapsed() > LOCK_PATIENCE {
                return Err(invalid(format_args!("another process is using {path:?}")));
            }
            std::thread::sleep(LOCK_PATIENCE / 100);
        }
        let label = match disk::read_json::<Label>(&path.join(LABEL))? {
            Some(label) if label.cluster == cluster && label.role == role.name() => label,
            Some(_) => {
                return Err(invalid(format_args!(
                    "{path:?} belongs to another cluster or role: give a new folder"
                )));
            }
            None if path.join(SHARDS).exists() => {
                return Err(damaged(format_args!(
                    "{path:?} has shards, but no {LABEL}: restore that, or empty the folder"
                )));
            }
            None => {
                let label = Label { cluster, role: role.name().to_owned(), id: WorkerId::random() };
                disk::write_json(&path.join(LABEL), &label).map(|()| label)?
            }
        };
        Ok(Self { path, id: label.id, _lock: lock })
    }

    /// Leaves the empty file `name`.
    pub fn mark(&self, name: &str) -> Result<()> {
        if self.path.join(name).exists() { Ok(()) } else { disk::write(&self.path.join(name), "") }
    }

    /// Fails if the folder has been taken from under the process, which then must not promise anything more.
    pub fn check(&self) -> Result<()> {
        let is_gone = self.path.join(LABEL).try_exists().is_ok_and(|exists| !exists);
        if is_gone { Err(damaged(format_args!("{:?} has been wiped", self.path))) } else { Ok(()) }
    }
}
