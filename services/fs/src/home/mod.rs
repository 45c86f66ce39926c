//! A peer's folder. `docs/format-services.md` has the bytes, and what a crash leaves.

mod records;

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use pagewell_rpc::tls::Key;
use pagewell_rpc::{decode, encode};
use pagewell_store::content::Store;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::error::{Context, Result, failure};
use crate::host::{host_name, random, wall_time};
use crate::protocol::{Access, Card, Peer, Roster, Voucher};
use crate::table;
pub use records::Records;

const VERSION: u32 = 1;
/// The version follows this in the name of the marker.
const MARKER_STEM: &str = "pagewell-fs.v";
const KEY: &str = "key.pem";
/// Each holds all of [`Settings`], so that damage to one loses nothing.
const SETTINGS: [&str; 2] = ["peers", "peers.copy"];
const RECORDS: &str = "records.redb";
const STORE: &str = "store";
const PROCESS: &str = "process";
const SOCKET: &str = "control.sock";
/// No more of a key or of settings is read.
const MOST_FILE_BYTES: u64 = 64 << 20;
/// A peer that is ending may hold its folder for this long.
const LOCK_PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Settings {
    /// Who has invited this peer, who that one, and so on.
    pub vouchers: Vec<Voucher>,
    /// As it was last bound, and whether its port was left to the system.
    pub listen: Option<(String, bool)>,
    pub advertise: Option<String>,
    pub roster: Roster,
}

pub struct Home {
    pub path: PathBuf,
    /// The folders that preparing it has made, from the top down.
    made: Vec<PathBuf>,
}

/// Puts a checksum of a value, and of the key that it is stored under, before it.
fn sealed(key: &[u8], value: &[u8]) -> Vec<u8> {
    let checksum = XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(key), value);
    [&checksum.to_le_bytes(), value].concat()
}

fn unsealed<T: DeserializeOwned>(key: &[u8], bytes: &[u8]) -> Option<T> {
    let (checksum, value) = bytes.split_first_chunk()?;
    let expected = XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(key), value);
    decode(value).ok().filter(|_| u64::from_le_bytes(*checksum) == expected)
}

pub fn first_card(key: &Key) -> Card {
    Card { key: key.public(), name: host_name(), address: String::new(), edition: 0 }
}

/// Makes `dir` the first peer of a new file system.
pub fn init(dir: &Path) -> Result<()> {
    let (home, key) = (Home::prepare(dir)?, Key::generate());
    let card = first_card(&key);
    let (id, roster) = (card.id(), Roster { cards: vec![(Arc::new(card), 0)], company_seconds: 0 });
    let mut peer = Peer::new(id, roster.clone(), [], Duration::MAX, [random(), 0]);
    peer.found(Access { mode: 0o755, owner: None, group: None }, wall_time());
    home.records().write(&[peer.take_batch()])?;
    home.finish(&key, &Settings { roster, ..Settings::default() })
}

impl Home {
    /// Takes a folder that is new or empty, or in which making a peer has not got to its end.
    pub fn prepare(dir: &Path) -> Result<Self> {
        let path = std::path::absolute(dir).cannot_be("created", dir)?;
        let above =
            path.ancestors().find_map(|above| above.canonicalize().ok()).unwrap_or_default();
        if table::mounts().iter().any(|mounted| above.starts_with(&mounted.point)) {
            return Err(failure(format_args!(
                "{dir:?} is in a shared folder, where the peer's key would be shared too: name a local one"
            )));
        }
        let mut made: Vec<_> =
            path.ancestors().take_while(|folder| !folder.exists()).map(Path::to_owned).collect();
        made.reverse();
        made.retain(|folder| DirBuilder::new().mode(0o700).create(folder).is_ok());
        DirBuilder::new().recursive(true).mode(0o700).create(&path).cannot_be("created", dir)?;
        let home = Self { path, made };
        let (names, draft) = (home.names()?, format!("{MARKER_STEM}{VERSION}.draft"));
        if names.iter().any(|name| name.starts_with(MARKER_STEM) && *name != draft) {
            return Err(failure(format_args!(
                "{dir:?} is a peer already: mount it, or name another folder"
            )));
        }
        if !names.contains(&draft) && names.iter().any(|name| name != "lost+found") {
            return Err(failure(format_args!(
                "{dir:?} is not empty: name a new folder for the peer's state"
            )));
        }
        fs::set_permissions(&home.path, Permissions::from_mode(0o700))
            .cannot_be("made private", dir)?;
        private().open(home.path.join(draft)).cannot_be("written", dir)?;
        let _ = fs::remove_file(home.path.join(RECORDS));
        Ok(home)
    }

    /// Leaves a prepared folder empty, and removes the folders that were made for it.
    pub fn abandon(self) {
        let _ = fs::remove_file(self.marker().with_added_extension("draft"));
        self.made.iter().rev().for_each(|folder| _ = fs::remove_dir(folder));
    }

    /// Makes a prepared folder a peer.
    pub fn finish(&self, key: &Key, settings: &Settings) -> Result<()> {
        self.write(KEY, key.secret().as_bytes())?;
        self.save(settings)?;
        self.store()?;
        self.write(&format!("{MARKER_STEM}{VERSION}"), b"")?;
        self.path.ancestors().skip(1).for_each(|folder| _ = sync_folder(folder));
        Ok(())
    }

    fn names(&self) -> Result<Vec<String>> {
        let name =
            |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
        fs::read_dir(&self.path)
            .and_then(|entries| entries.map(name).collect())
            .cannot_be("read", &self.path)
    }

    pub fn open(dir: &Path) -> Result<Self> {
        let stranger = || {
            failure(format_args!(
                "{dir:?} is not a peer's folder: name the one that `pagewell fs init` has made"
            ))
        };
        let home = match dir.canonicalize() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(stranger()),
            path => Self { path: path.cannot_be("read", dir)?, made: Vec::new() },
        };
        let version = |name: &String| name.strip_prefix(MARKER_STEM)?.parse::<u32>().ok();
        match home.names()?.iter().filter_map(version).max() {
            Some(VERSION) => Ok(home),
            Some(newer) if newer > VERSION => Err(failure(format_args!(
                "{dir:?} is a peer of version {newer}, and this release knows only version {VERSION}: upgrade Pagewell"
            ))),
            _ => Err(stranger()),
        }
    }

    fn marker(&self) -> PathBuf {
        self.path.join(format!("{MARKER_STEM}{VERSION}"))
    }

    pub fn socket(&self) -> PathBuf {
        self.path.join(SOCKET)
    }

    /// Keeps other processes from mounting it while the file is open. It waits for one that no longer `answers`.
    pub fn lock(&self, answers: impl Fn() -> bool) -> Result<File> {
        let (file, start) =
            (File::open(self.marker()).cannot_be("read", &self.path)?, Instant::now());
        loop {
            match file.try_lock() {
                Err(TryLockError::WouldBlock) if answers() || start.elapsed() > LOCK_PATIENCE => {
                    return Err(failure(format_args!("{:?} is mounted already", self.path)));
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
                result => {
                    result.cannot_be("locked", &self.path)?;
                    let _ = private()
                        .open(self.path.join(PROCESS))
                        .and_then(|mut note| write!(note, "{}", std::process::id()));
                    return Ok(file);
                }
            }
        }
    }

    /// Whether the process that has mounted it has been killed, and has not ended yet.
    pub fn has_dead_holder(&self) -> bool {
        let process = self
            .read(PROCESS)
            .ok()
            .and_then(|text| str::from_utf8(&text).ok()?.parse::<u32>().ok());
        let status =
            process.and_then(|process| fs::read_to_string(format!("/proc/{process}/status")).ok());
        status.is_some_and(|status| status.contains("State:\tZ"))
            && File::open(self.marker()).is_ok_and(|marker| marker.try_lock_shared().is_err())
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        let (path, mut bytes) = (self.path.join(name), Vec::new());
        let read =
            File::open(&path).and_then(|file| file.take(MOST_FILE_BYTES).read_to_end(&mut bytes));
        read.map(|_| bytes).cannot_be("read", &path)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.path.join(name);
        let replace = |draft: PathBuf| {
            let mut file = private().open(&draft)?;
            file.write_all(bytes).and_then(|()| file.sync_all())?;
            fs::rename(&draft, &path).and_then(|()| sync_folder(&self.path))
        };
        replace(path.with_added_extension("draft")).cannot_be("written", &path)
    }

    pub fn key(&self) -> Result<Key> {
        Key::parse(&String::from_utf8_lossy(&self.read(KEY)?))
            .cannot_be("used", &self.path.join(KEY))
    }

    pub fn settings(&self) -> Result<Settings> {
        let whole = SETTINGS.iter().find_map(|name| unsealed(b"", &self.read(name).ok()?));
        whole
            .ok_or("it is damaged, and so is its copy")
            .cannot_be("used", &self.path.join(SETTINGS[0]))
    }

    pub fn save(&self, settings: &Settings) -> Result<()> {
        let bytes = sealed(b"", &encode(settings));
        SETTINGS.iter().try_for_each(|name| self.write(name, &bytes))
    }

    pub fn store(&self) -> Result<Store> {
        let store = Store::create(&self.path.join(STORE))?;
        Ok(store.reserve().map(|()| store)?)
    }

    pub fn records(&self) -> Records {
        Records::at(self.path.join(RECORDS))
    }
}

fn private() -> fs::OpenOptions {
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    options
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
