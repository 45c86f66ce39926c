//! Files that are not what was written.

use super::*;
use crate::content::ErrorKind;
use crate::content::digest::Digest;
use crate::content::index::Index;
use crate::content::pack::{self, Entry};

fn three(folder: &TempDir) -> (Store, Contents) {
    let store = new_store(folder);
    for (name, seed, bytes) in
        [("long", 1, 12 * BLOCK), ("short", 1, 5 * BLOCK), ("other", 2, 3 * BLOCK + 1)]
    {
        put(&store, name, &data(seed, bytes)).unwrap();
    }
    let contents = contents(&store);
    (store, contents)
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// Checks that no name gives wrong bytes, and returns those that give none.
fn unreadable(store: &Store, written: &Contents) -> Vec<String> {
    let fails = |(name, contents): &(&String, &Vec<u8>)| {
        get(store, name).map(|found| assert!(found == **contents)).is_err()
    };
    written.iter().filter(fails).map(|(name, _)| name.clone()).collect()
}

#[test]
fn a_flipped_bit_is_never_data_and_verify_names_what_it_touches() {
    let (mut random, mut losses) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..600 {
        let folder = folder();
        let (store, written) = three(&folder);
        let part = random.choice(["packs", "packs", "index", "names"]).unwrap();
        let path = random.choice(files(&store.path().join(part))).unwrap();
        edit(&path, |bytes| *random.choice(bytes.iter_mut()).unwrap() ^= 1 << random.u8(..8));
        let (lost, mut verdict) = (unreadable(&store, &written), store.verify().unwrap());
        verdict.damaged.sort();
        assert_eq!(verdict.damaged, lost);
        // Only a pack has bytes that mean nothing.
        assert!(!verdict.is_sound() || part == "packs");
        losses += lost.len();
        if part == "packs" {
            lost.iter().for_each(|name| put(&store, "again", &written[name]).unwrap());
        }
        store.gc().unwrap();
        assert_eq!(unreadable(&store, &written), [""; 0], "{path:?}");
        assert_sound(&store);
    }
    assert!(losses > 300);
}

#[test]
fn garbled_files_give_errors_and_no_panic() {
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..600 {
        let folder = folder();
        let (store, written) = three(&folder);
        let all = files(store.path());
        for _ in 0..random.usize(1..4) {
            let other = fs::read(random.choice(&all).unwrap()).unwrap();
            edit(random.choice(&all).unwrap(), |bytes| {
                match (random.u8(..5), random.usize(..=bytes.len())) {
                    (0, at) => bytes.truncate(at),
                    (1, at) => random.fill(&mut bytes[at..]),
                    (2, at) => bytes[..at].fill(random.choice([0, 0xff]).unwrap()),
                    (3, at) => bytes.extend_from_within(at..),
                    _ => *bytes = other,
                }
            });
        }
        let lost = unreadable(&store, &written);
        assert!(lost.is_empty() || !store.verify().unwrap().is_sound());
        let _ = (store.list(), store.diff("long", "short"), store.gc());
        assert!(unreadable(&store, &written).iter().all(|name| lost.contains(name)));
        put(&store, "new", &written["long"]).unwrap();
        assert!(get(&store, "new").unwrap() == written["long"]);
    }
}

/// Garbling alone does not get past the checksums.
#[test]
fn wild_fields_with_right_checksums_give_errors_and_no_panic() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..600 {
        let folder = folder();
        let (store, mut written) = three(&folder);
        let index = Index::open(&store.folder).unwrap();
        let entries: Vec<Entry> =
            index.runs.iter().flat_map(|run| run.scan()).map(|found| found.unwrap().1).collect();
        let mut wild = |bytes: &mut [u8]| *random.choice(bytes.iter_mut()).unwrap() = random.u8(..);
        let garbled = entries.iter().filter_map(|entry| {
            let mut bytes = entry.encode();
            wild(&mut bytes[40..]);
            Entry::decode(&bytes)
        });
        index.extend(&store.folder, garbled.collect()).unwrap();
        edit(&store.folder.path("names", Digest::of(b"other")), |bytes| {
            let end = usize::from(bytes[0]);
            wild(&mut bytes[2..20]);
            let checksum = crc32fast::hash(&bytes[..end]).to_le_bytes();
            bytes[end..end + 4].copy_from_slice(&checksum);
        });
        written.remove("other");
        if let Ok(pin) = store.pin("other") {
            let _ = store.reader().unwrap().read(&pin.recipe, pin.recipe.bytes / 2, &mut [0; 100]);
        }
        let _ = (store.list(), store.verify(), store.diff("long", "other"), store.gc());
        assert_eq!(unreadable(&store, &written), [""; 0]);
    }
}

#[test]
fn gc_makes_a_lost_index_anew_and_stops_at_a_lost_pack() {
    let folder = folder();
    let (store, written) = three(&folder);
    fs::remove_dir_all(store.path().join("index")).unwrap();
    assert_eq!(unreadable(&store, &written).len(), 3);
    let store = Store::open(store.path()).unwrap();
    store.gc().unwrap();
    assert!(contents(&store) == written);

    let size = |pack: &u64| pack::path_of(&store.folder, *pack).metadata().unwrap().len();
    let largest = pack::list(&store.folder).unwrap().into_iter().max_by_key(size).unwrap();
    fs::remove_file(pack::path_of(&store.folder, largest)).unwrap();
    let error = get(&store, "short").unwrap_err();
    assert!(error.to_string().contains(r#""short" (and of "long""#), "{error}");
    assert_eq!(store.gc().unwrap_err().kind(), ErrorKind::Damaged);
}

#[test]
fn gc_keeps_the_only_copy_of_a_block_that_a_stale_entry_hides() {
    let folder = folder();
    let (store, written) = three(&folder);
    let index = Index::open(&store.folder).unwrap();
    let entries = index.runs.iter().flat_map(|run| run.scan()).map(|found| found.unwrap().1);
    let stale =
        |entry: Entry| Entry { pack: if entry.order == 12 { entry.pack } else { 7 }, ..entry };
    let entries = entries.map(stale).collect();
    files(&store.path().join("index")).iter().for_each(|run| fs::remove_file(run).unwrap());
    Index::open(&store.folder).unwrap().extend(&store.folder, entries).unwrap();
    store.gc().unwrap();
    assert!(contents(&store) == written);
}

#[test]
fn gc_mends_a_run_or_a_record_that_is_cut_anywhere() {
    for kib in 0..12 {
        let folder = folder();
        let (store, all) = (new_store(&folder), data(kib, 200 * BLOCK));
        put(&store, "all", &all).unwrap();
        for (part, bytes) in [("index", kib << 10), ("names", 60 + 170 * kib)] {
            edit(&files(&store.path().join(part))[0], |file| file.truncate(bytes as usize));
        }
        assert!(!store.verify().unwrap().is_sound());
        store.gc().unwrap();
        assert_sound(&store);
        assert!(get(&store, "all").unwrap() == all);
    }
}

#[test]
fn gc_takes_only_what_is_ours_and_nothing_if_the_names_are_lost() {
    let folder = folder();
    let (store, _) = three(&folder);
    let notes = crate::content::folder::PARTS.map(|part| store.folder.path(part, "notes-2024-01"));
    notes.iter().for_each(|path| fs::write(path, "mine").unwrap());
    store.gc().unwrap();
    assert!(notes.iter().all(|path| path.exists()));
    fs::remove_dir_all(store.path().join("names")).unwrap();
    assert_eq!(put(&store, "new", &[1]).unwrap_err().kind(), ErrorKind::Damaged);
    assert_eq!(Store::open(store.path()).unwrap().gc().unwrap_err().kind(), ErrorKind::Damaged);
}
