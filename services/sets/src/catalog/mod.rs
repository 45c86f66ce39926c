//! The write-through sets of a folder: a manifest for each name, which a rename replaces.
//!
//! Any number of nodes use one folder at once, so that one command can be piped into another.
//! A set's files are removed only on the word of a manifest in `pending`. `docs/format-services.md` has the
//! steps, and what a crash leaves after each.

mod manifest;
mod stripes;

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use rustix::rand::{GetRandomFlags, getrandom};
use sha2::{Digest, Sha256};

use crate::description::Description;
use crate::error::{Context, Error, ErrorKind, Result};
use manifest::Manifest;
pub use manifest::{MOST_SCHEMA_BYTES, StoredPage};
use stripes::Held;
pub use stripes::Stripes;

/// A page starts at a multiple of this in its file.
pub const BLOCK_BYTES: usize = 4096;
const MOST_NAME_BYTES: usize = 1024;
const MOST_DATA_DIRS: usize = 64;
const FILE_MODE: u32 = 0o600;
const FOLDER_MODE: u32 = 0o700;

const NAMES: &str = "names";
const PENDING: &str = "pending";
const DATA: &str = "data";

pub struct Catalog {
    /// Without a home there are no write-through sets.
    root: Option<PathBuf>,
    /// Where new sets go.
    folders: Vec<PathBuf>,
    held: Held,
}

/// The catalog's lock, held alone for a change or shared for a reading.
struct Turn<'a> {
    root: &'a Path,
    folder: File,
    held: &'a Held,
}

pub fn checksum(bytes: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot(bytes)
}

/// Fails unless a set can have this name.
pub fn check_name(name: &str) -> Result<()> {
    let wrong = || {
        Error::invalid(format_args!("a name has 1 to {MOST_NAME_BYTES} bytes, not {}", name.len()))
    };
    (1..=MOST_NAME_BYTES).contains(&name.len()).then_some(()).ok_or_else(wrong)
}

/// The error for a name that no set has.
pub fn missing(name: &str) -> Error {
    Error::new(ErrorKind::Missing, format_args!("there is no set {name:?}"))
}

/// From the kernel.
pub fn random_id() -> u128 {
    let mut bytes = [0; 16];
    rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()))
        .expect("every supported kernel has getrandom");
    u128::from_ne_bytes(bytes)
}

/// Makes the names in a folder durable.
pub fn sync_folder(path: &Path) -> Result<()> {
    File::open(path).and_then(|folder| folder.sync_all()).cannot_be("written", path)
}

/// Returns whether the file is gone for good. If its folder is, the disk may just not be mounted.
fn remove_durably(path: &Path) -> bool {
    let is_removed = fs::remove_file(path)
        .map_or_else(|error| error.kind() == io::ErrorKind::NotFound, |()| true);
    is_removed && path.parent().is_some_and(|folder| sync_folder(folder).is_ok())
}

/// Makes a folder and those above it, durably.
pub fn make_folder(path: &Path) -> Result<()> {
    let Some(parent) = path.parent() else { return Ok(()) };
    if !parent.is_dir() {
        make_folder(parent)?;
    }
    match DirBuilder::new().mode(FOLDER_MODE).create(path) {
        // Whoever has made it may not have synced it, but the user may not be allowed to either.
        Err(_) if path.is_dir() => sync_folder(parent).or(Ok(())),
        made => made.cannot_be("created", path).and_then(|()| sync_folder(parent)),
    }
}

fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        listing => listing
            .and_then(|listing| listing.map(|entry| Ok(entry?.path())).collect())
            .cannot_be("read", folder),
    }
}

fn path_of(root: &Path, name: &str) -> PathBuf {
    let digits: String = Sha256::digest(name).iter().map(|byte| format!("{byte:02x}")).collect();
    root.join(NAMES).join(digits)
}

impl Catalog {
    /// It makes nothing until a set is written.
    pub fn new(home: Option<PathBuf>, data_dirs: &[PathBuf]) -> Result<Self> {
        if data_dirs.len() > MOST_DATA_DIRS {
            return Err(Error::invalid(format_args!(
                "there are more than {MOST_DATA_DIRS} data folders: give one for each disk"
            )));
        }
        let absolute = |path: &PathBuf| std::path::absolute(path).cannot_be("a folder", path);
        let mut folders = data_dirs.iter().map(absolute).collect::<Result<Vec<_>>>()?;
        if let Some(odd) = folders.iter().find(|folder| folder.to_str().is_none()) {
            return Err(Error::invalid(format_args!(
                "the data folder {odd:?} has a name that is not UTF-8: give a link to it"
            )));
        }
        if folders.is_empty() {
            folders.push(DATA.into());
        }
        Ok(Self {
            root: home.as_ref().map(absolute).transpose()?.map(|home| home.join("sets")),
            folders,
            held: Held::default(),
        })
    }

    /// Nothing if the folder has not been made yet.
    fn turn(&self, lock: fn(&File) -> io::Result<()>) -> Result<Option<Turn<'_>>> {
        let Some(root) = &self.root else { return Ok(None) };
        let folder = match File::open(root) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            folder => folder.cannot_be("read", root)?,
        };
        while let Err(error) = lock(&folder) {
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error).cannot_be("locked", root);
            }
        }
        Ok(Some(Turn { root, folder, held: &self.held }))
    }

    fn turn_to_write(&self) -> Result<Turn<'_>> {
        let homeless = || Error::invalid("there is no folder for the sets: set PAGEWELL_HOME");
        self.turn(File::lock)?.ok_or_else(homeless)
    }

    /// Makes the files of a new set.
    pub fn begin(&self, description: &mut Description) -> Result<Stripes> {
        if let Some(root) = &self.root {
            make_folder(root)?;
            let folders = [NAMES, PENDING]
                .map(Path::new)
                .into_iter()
                .chain(self.folders.iter().map(PathBuf::as_path));
            folders.into_iter().try_for_each(|folder| make_folder(&root.join(folder)))?;
        }
        let (turn, id) = (self.turn_to_write()?, random_id());
        turn.sweep();
        turn.check_not_newer(description.name.as_deref().unwrap_or_default())?;
        description.stripes = self.folders.len() as u32;
        let (intent, path) = turn.add_pending(&manifest::encode(
            description,
            id,
            &turn.owner(),
            &self.folders,
            &[],
            &[],
        ))?;
        intent.lock().cannot_be("locked", &path)?;
        let paths = stripes::paths(turn.root, id, &self.folders).collect();
        Stripes::create(id, paths, intent, path, &self.held)
    }

    pub fn commit(
        &self,
        description: &Description,
        schema: &[u8],
        stripes: &Stripes,
        pages: &[StoredPage],
    ) -> Result<()> {
        stripes.sync()?;
        let (turn, name) = (self.turn_to_write()?, description.name.as_deref().unwrap_or_default());
        let target = path_of(turn.root, name);
        stripes.hand_over();
        let replace = || {
            turn.check_not_newer(name)?;
            stripes.check_in_place()?;
            let (_, new) = turn.add_pending(&manifest::encode(
                description,
                stripes.id,
                &turn.owner(),
                &self.folders,
                schema,
                pages,
            ))?;
            turn.retire(&target)?;
            fs::rename(&new, &target).cannot_be("written", &target)?;
            sync_folder(&turn.root.join(NAMES))
        };
        let result = replace();
        turn.sweep();
        result
    }

    /// Returns whether there was such a set.
    pub fn remove(&self, name: &str) -> Result<bool> {
        let Some(turn) = self.turn(File::lock)? else { return Ok(false) };
        turn.check_not_newer(name)?;
        let path = path_of(turn.root, name);
        let was_there = path.try_exists().cannot_be("read", &path)?;
        if was_there {
            // Archives leave out empty folders.
            make_folder(&turn.root.join(PENDING))?;
            // A rename needs no new file, so it works on a full disk too.
            fs::rename(&path, turn.pending_path()).cannot_be("removed", &path)?;
            sync_folder(&turn.root.join(PENDING))?;
            sync_folder(&turn.root.join(NAMES))?;
        }
        turn.sweep();
        Ok(was_there)
    }

    pub fn id_of(&self, name: &str) -> Result<Option<u128>> {
        let Some(root) = &self.root else { return Ok(None) };
        Ok(Manifest::open(&path_of(root, name))?.map(|manifest| manifest.id))
    }

    /// A set's description, its schema, its files and its pages.
    pub fn open(&self, name: &str) -> Result<(Description, Vec<u8>, Stripes, Vec<StoredPage>)> {
        let turn = self.turn(File::lock_shared)?.ok_or_else(|| missing(name))?;
        let manifest = Manifest::open(&path_of(turn.root, name))?.ok_or_else(|| missing(name))?;
        let paths = stripes::paths(turn.root, manifest.id, &manifest.head.folders);
        let (stripes, pages) = (Stripes::open(manifest.id, paths, name)?, manifest.pages()?);
        Ok((manifest.description(), manifest.schema, stripes, pages))
    }

    pub fn list(&self) -> Result<(Vec<Description>, Vec<Error>)> {
        let Some(turn) = self.turn(File::lock_shared)? else { return Ok(Default::default()) };
        let mut paths = entries(&turn.root.join(NAMES))?;
        // Editors and file managers leave files of their own.
        paths.retain(|path| path.file_name().is_some_and(|name| name.len() == 64));
        let (mut sets, mut faults) = (Vec::new(), Vec::new());
        for path in paths {
            match Manifest::open(&path) {
                Ok(manifest) => sets.extend(manifest.map(|manifest| manifest.description())),
                Err(error) => faults.push(error),
            }
        }
        Ok((sets, faults))
    }
}

impl Turn<'_> {
    fn pending_path(&self) -> PathBuf {
        self.root.join(PENDING).join(format!("{:032x}", random_id()))
    }

    /// Tells this folder from a copy of it, and from a snapshot of its file system.
    fn owner(&self) -> String {
        let birth = |status: &fs::Metadata| {
            Some(status.created().ok()?.duration_since(UNIX_EPOCH).ok()?.as_nanos())
        };
        let (inode, birth) =
            self.folder.metadata().map_or((0, None), |status| (status.ino(), birth(&status)));
        let path = self.root.canonicalize().unwrap_or_else(|_| self.root.to_owned());
        format!(
            "{inode}-{}-{:016x}",
            birth.unwrap_or(0),
            checksum(path.as_os_str().as_encoded_bytes())
        )
    }

    /// Its files could not be found, so it is neither replaced nor removed.
    fn check_not_newer(&self, name: &str) -> Result<()> {
        let refusal = Manifest::open(&path_of(self.root, name)).err();
        refusal.filter(|error| error.kind() == ErrorKind::Newer).map_or(Ok(()), Err)
    }

    fn add_pending(&self, bytes: &[u8]) -> Result<(File, PathBuf)> {
        let path = self.pending_path();
        let write = || {
            if bytes.len() as u64 > crate::memory::most_file_bytes() {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
            let mut file =
                File::options().write(true).create_new(true).mode(FILE_MODE).open(&path)?;
            file.write_all(bytes)?;
            file.sync_all().map(|()| file)
        };
        let file = write().cannot_be("written", &path)?;
        sync_folder(&self.root.join(PENDING))?;
        Ok((file, path))
    }

    /// Says that the files of the manifest at `path` go once that is replaced.
    fn retire(&self, path: &Path) -> Result<()> {
        match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            old => self.add_pending(&old.cannot_be("read", path)?).map(drop),
        }
    }

    /// Removes the files of sets that were replaced, removed or never finished. What it cannot, waits.
    fn sweep(&self) {
        let mut pending = entries(&self.root.join(PENDING)).unwrap_or_default();
        pending.retain(|path| !self.held.has(path));
        // A name that a power cut could still bring back must keep its files.
        if pending.is_empty() || sync_folder(&self.root.join(NAMES)).is_err() {
            return;
        }
        for path in pending {
            let is_in_use = File::open(&path)
                .map_or(true, |file| file.try_lock().map(|()| file.unlock()).is_err());
            if !is_in_use && self.clear(&path) {
                let _ = fs::remove_file(path);
            }
        }
    }

    /// Returns whether a pending manifest has nothing more to say.
    fn clear(&self, path: &Path) -> bool {
        let Manifest { head, id, .. } = match Manifest::open(path) {
            Ok(Some(manifest)) => manifest,
            other => return other.is_err_and(|error| error.kind() == ErrorKind::Damaged),
        };
        match Manifest::open(&path_of(self.root, &head.name)) {
            Ok(Some(live)) if live.id == id => true,
            Ok(_) => {
                // A copy of a catalog shares the files that lie outside it, and leaves them to the original.
                let is_ours = |path: &PathBuf| {
                    head.owner == self.owner() || path.starts_with(self.root.join(DATA))
                };
                stripes::paths(self.root, id, &head.folders)
                    .filter(is_ours)
                    .filter(|path| !remove_durably(path))
                    .count()
                    == 0
            }
            Err(_) => false,
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        // A child that is being started may hold a copy of the descriptor.
        let _ = self.folder.unlock();
    }
}
