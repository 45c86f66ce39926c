//! The store against a model, against a disk that fails, and against damage.

mod crashes;
mod damage;
pub mod disk;
mod model;
mod races;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{BlockSize, Edit, Kind, Recipe, Result, Store};

const BLOCK: usize = 16 << 10;

type Contents = BTreeMap<String, Vec<u8>>;

/// A folder in memory if there is one, where syncing takes no time.
fn folder() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

fn small_blocks(store: Store) -> Store {
    Store { block_size: BlockSize::new(BLOCK as u64).unwrap(), ..store }
}

fn new_store(folder: &TempDir) -> Store {
    small_blocks(Store::create(&folder.path().join("store")).unwrap())
}

/// Blocks that are random, compressible, zeros, and common to all seeds.
fn data(seed: u64, bytes: usize) -> Vec<u8> {
    let (mut data, mut random) = (vec![0; bytes], fastrand::Rng::with_seed(seed));
    for block in data.chunks_mut(BLOCK) {
        match random.u8(..8) {
            0 => {}
            1 => fastrand::Rng::with_seed(random.u64(..4)).fill(block),
            2 | 3 => block.iter_mut().step_by(9).for_each(|byte| *byte = random.u8(..)),
            _ => random.fill(block),
        }
    }
    data
}

/// Commits `contents` under `name`, with every block as a change.
fn put(store: &Store, name: &str, contents: &[u8]) -> Result<()> {
    let (claim, mut transaction) = (store.claim(name)?, store.begin()?);
    let mut memory = contents.to_vec();
    memory.resize(contents.len().next_multiple_of(store.block_size.bytes()), 0);
    let (edit, all) =
        (Edit { base: &Recipe::empty(store.block_size), kept_bytes: 0 }, 0..memory.len());
    let recipe = transaction.write_memory(edit, &memory, contents.len() as u64, &[all])?;
    transaction.name(&claim, Kind::Region, recipe).map(drop)
}

fn get(store: &Store, name: &str) -> Result<Vec<u8>> {
    let mut contents = Vec::new();
    store.export_stream(name, &mut contents, Path::new("memory")).map(|()| contents)
}

fn contents(store: &Store) -> Contents {
    store
        .list()
        .unwrap()
        .into_iter()
        .map(|listing| (listing.name.clone(), get(store, &listing.name).unwrap()))
        .collect()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

#[track_caller]
fn assert_sound(store: &Store) {
    let verdict = store.verify().unwrap();
    assert!(verdict.is_sound(), "{verdict:?}");
}
