//! The stores that a worker has checkpoints in: its own, and the one in the shared folder.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use pagewell_pager::{CHUNK_BYTES, warn};
use pagewell_rpc::lock;
use pagewell_sets::internal::error;
use pagewell_store::content::{self, Store};

use crate::ids::PartKey;
use crate::part::{Inflow, pour};
use crate::plan::Tier;
use crate::{Error, ErrorKind, Result};

const OWN: &str = "checkpoints";
/// The blocks of removed checkpoints are collected once a store has been left alone for the first, or after the second.
const QUIET: Duration = Duration::from_secs(2);
const MOST_DELAY: Duration = Duration::from_secs(60);
/// A thread with this niceness gets about a tenth of a processor that a task wants too.
const NICENESS: i32 = 10;

pub struct Checkpoints {
    own: PathBuf,
    stores: Mutex<BTreeMap<Tier, Shelf>>,
}

struct Shelf {
    store: Store,
    last_change: Instant,
    /// Since when it has blocks that nothing holds.
    untidy: Option<Instant>,
    /// The checkpoints that could not be read. They are passed over, and deleted only for a new one.
    distrusted: BTreeSet<PartKey>,
}

pub fn from_store(cause: content::Error) -> Error {
    let kind = match cause.kind() {
        content::ErrorKind::Missing => ErrorKind::Missing,
        content::ErrorKind::Damaged | content::ErrorKind::Format => ErrorKind::Damaged,
        content::ErrorKind::Newer => ErrorKind::Newer,
        content::ErrorKind::Full => ErrorKind::NoRoom,
        _ => ErrorKind::Io,
    };
    error(kind, cause)
}

/// It holds for the calling thread, and for those that it starts.
pub fn give_way() {
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
}

impl Checkpoints {
    pub fn new(data_dir: &Path) -> Self {
        Self { own: data_dir.join(OWN), stores: Mutex::default() }
    }

    fn add(&self, tier: Tier, store: Store) {
        lock(&self.stores).entry(tier).or_insert(Shelf {
            store,
            last_change: Instant::now(),
            untidy: None,
            distrusted: BTreeSet::new(),
        });
    }

    /// Returns whether the shared folder is there. Only the manager makes it, which shows that it is shared.
    pub fn open(&self, shared: Option<PathBuf>) -> bool {
        lock(&self.stores).remove(&Tier::Shared);
        for (tier, path) in
            [(Tier::Own, self.own.exists().then(|| self.own.clone())), (Tier::Shared, shared)]
        {
            match path.map(|path| Store::open(&path)) {
                Some(Ok(store)) => self.add(tier, store),
                Some(Err(error)) => {
                    warn(format_args!("this worker cannot use a folder of checkpoints: {error}"))
                }
                None => {}
            }
        }
        self.store(Tier::Shared).is_some()
    }

    fn store(&self, tier: Tier) -> Option<Store> {
        lock(&self.stores).get(&tier).map(|shelf| shelf.store.clone())
    }

    pub fn has_store(&self, tier: Tier) -> bool {
        lock(&self.stores).contains_key(&tier)
    }

    pub fn distrust(&self, tier: Tier, key: PartKey) {
        lock(&self.stores).get_mut(&tier).map(|shelf| shelf.distrusted.insert(key));
    }

    pub fn trust(&self, tier: Tier, key: PartKey) {
        lock(&self.stores).get_mut(&tier).map(|shelf| shelf.distrusted.remove(&key));
    }

    fn note_change(&self, tier: Tier, leaves_blocks: bool) {
        if let Some(shelf) = lock(&self.stores).get_mut(&tier) {
            shelf.last_change = Instant::now();
            shelf.untidy = shelf.untidy.or(leaves_blocks.then_some(shelf.last_change));
        }
    }

    pub fn list(&self, tier: Tier) -> Vec<PartKey> {
        let names = self.store(tier).and_then(|store| {
            store.names().inspect_err(|error| warn(format_args!("{error}"))).ok()
        });
        names.iter().flatten().filter_map(|name| PartKey::parse(name)).collect()
    }

    /// Nothing if there is none. Each block is verified before it is given.
    pub fn read(&self, tier: Tier, key: PartKey) -> Result<Option<Inflow<'static>>> {
        let trusted = lock(&self.stores)
            .get(&tier)
            .filter(|shelf| !shelf.distrusted.contains(&key))
            .map(|shelf| shelf.store.clone());
        let Some(store) = trusted else { return Ok(None) };
        let pin = match store.pin(&key.to_string()) {
            Err(cause) if cause.kind() == content::ErrorKind::Missing => return Ok(None),
            pin => pin.map_err(from_store)?,
        };
        let (reader, mut offsets) =
            (store.reader().map_err(from_store)?, (0..pin.recipe.bytes).step_by(CHUNK_BYTES));
        Ok(Some(Inflow::new(move || {
            let pin = &pin;
            let read = |offset: u64| {
                let mut chunk =
                    vec![0; (pin.recipe.bytes - offset).min(CHUNK_BYTES as u64) as usize];
                reader.read(&pin.recipe, offset, &mut chunk).map(|()| chunk).map_err(from_store)
            };
            offsets.next().map(read).transpose()
        })))
    }

    /// Whether there is a checkpoint, all of which can be read.
    fn is_sound(&self, tier: Tier, key: PartKey) -> bool {
        matches!(
            self.read(tier, key).map(|stream| stream.map(|stream| pour(stream, |_| Ok(())))),
            Ok(Some(Ok(())))
        )
    }

    /// It is durable on return. It takes the place of one that is damaged.
    pub fn write(&self, tier: Tier, key: PartKey, stream: impl Read + Send) -> Result<()> {
        if tier == Tier::Own && self.store(tier).is_none() {
            self.add(tier, Store::create(&self.own).map_err(from_store)?);
        }
        let store = self
            .store(tier)
            .ok_or_else(|| error(ErrorKind::Io, "the worker does not see the shared folder"))?;
        let name = key.to_string();
        self.trust(tier, key);
        match store.claim_new(&name).map(drop) {
            Err(cause)
                if cause.kind() == content::ErrorKind::Exists && self.is_sound(tier, key) =>
            {
                return Ok(());
            }
            Err(cause) if cause.kind() == content::ErrorKind::Exists => self.remove(tier, key)?,
            _ => {}
        }
        let written = store.import_stream(&name, stream, "the output".as_ref()).map_err(from_store);
        self.note_change(tier, written.is_err());
        written
    }

    pub fn remove(&self, tier: Tier, key: PartKey) -> Result<()> {
        match self.store(tier).map(|store| store.remove(&key.to_string())) {
            Some(Err(cause)) if cause.kind() != content::ErrorKind::Missing => {
                return Err(from_store(cause));
            }
            _ => self.note_change(tier, true),
        }
        Ok(())
    }

    pub fn keep_collecting(&self) {
        give_way();
        loop {
            std::thread::sleep(QUIET / 4);
            let take = |shelf: &mut Shelf| {
                let is_quiet = shelf.last_change.elapsed() > QUIET;
                shelf
                    .untidy
                    .take_if(|since| is_quiet || since.elapsed() > MOST_DELAY)
                    .map(|_| shelf.store.clone())
            };
            let due = Vec::from_iter(lock(&self.stores).values_mut().filter_map(take));
            due.iter()
                .filter_map(|store| store.gc().err())
                .for_each(|error| warn(format_args!("{error}")));
        }
    }
}
