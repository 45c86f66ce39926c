//! A power cut, and a full disk, at every step.

use std::sync::Arc;

use super::disk::Disk;
use super::*;
use crate::content::ErrorKind;

#[derive(Clone, Copy)]
enum Action {
    Put(&'static str, u64, usize),
    Remove(&'static str),
    Gc,
}

/// The second is the start of the first, so removing that leaves a pack to be rewritten.
const STORY: [Action; 9] = [
    Action::Put("a", 1, 150 * BLOCK),
    Action::Put("b", 1, 20 * BLOCK + 7),
    Action::Put("c", 2, 9 * BLOCK),
    Action::Put("c", 3, 11 * BLOCK),
    Action::Remove("a"),
    Action::Gc,
    Action::Put("d", 1, 20 * BLOCK + 7),
    Action::Put("b", 2, 9 * BLOCK),
    Action::Gc,
];

impl Action {
    fn perform(self, store: &Store) -> Result<()> {
        match self {
            Self::Put(name, seed, bytes) => put(store, name, &data(seed, bytes)),
            Self::Remove(name) => store.remove(name),
            Self::Gc => store.gc().map(drop),
        }
    }

    fn after(self, before: &Contents) -> Contents {
        let mut contents = before.clone();
        match self {
            Self::Put(name, seed, bytes) => _ = contents.insert(name.to_owned(), data(seed, bytes)),
            Self::Remove(name) => _ = contents.remove(name),
            Self::Gc => {}
        }
        contents
    }
}

#[test]
fn a_power_cut_leaves_the_last_commit_or_the_new_one() {
    let (disk, live, mut random) = (Arc::<Disk>::default(), folder(), fastrand::Rng::with_seed(1));
    let store = disk.store(&live.path().join("store"));
    let (mut before, mut first) = (Contents::new(), 0);
    for action in STORY {
        action.perform(&store).unwrap();
        let (after, last) = (action.after(&before), disk.events());
        for (events, chance) in (first..=last)
            .flat_map(|events| [0.0, 0.5, 0.5, 0.9, 1.0].map(|chance| (events, chance)))
        {
            let left = folder();
            disk.cut_power(events, chance, &mut random, live.path(), left.path());
            let store = new_store(&left);
            let found = contents(&store);
            assert!(
                found == after || found == before && events < last,
                "after {events} events, with {chance}"
            );
            assert_sound(&store);
            // Nothing that was left half done is in the way.
            put(&store, "later", &data(1, 30 * BLOCK)).unwrap();
            store.gc().unwrap();
            assert!(contents(&store) == Action::Put("later", 1, 30 * BLOCK).after(&found));
        }
        (before, first) = (after, last);
    }
    assert!(first > 100);
}

#[test]
fn what_fails_on_a_full_disk_can_be_tried_again() {
    for (failing, action) in STORY.into_iter().enumerate() {
        for steps in 0.. {
            let (disk, live) = (Arc::<Disk>::default(), folder());
            let store = disk.store(&live.path().join("store"));
            STORY[..failing].iter().for_each(|action| action.perform(&store).unwrap());
            let before = contents(&store);
            disk.fill_after(steps);
            let (result, after) = (action.perform(&store), action.after(&before));
            if !disk.empty() {
                assert!(result.is_ok() && steps > 1);
                break;
            }
            assert_eq!(result.unwrap_err().kind(), ErrorKind::Full);
            let found = contents(&store);
            assert!(found == before || found == after, "{failing} after {steps} steps");
            assert!(store.folder.list("tmp").unwrap().is_empty());
            if found != after || !matches!(action, Action::Remove(_)) {
                action.perform(&store).unwrap();
            }
            assert!(contents(&store) == after);
            assert_sound(&store);
        }
    }
}

#[test]
fn gc_frees_whole_packs_on_a_full_disk() {
    let (disk, live) = (Arc::<Disk>::default(), folder());
    let store = disk.store(&live.path().join("store"));
    put(&store, "a", &data(1, 100 * BLOCK)).and_then(|()| store.remove("a")).unwrap();
    // It syncs three folders, which takes no space on a real disk.
    disk.fill_after(3);
    assert_eq!(store.gc().unwrap_err().kind(), ErrorKind::Full);
    assert!(store.stored_bytes().unwrap() < BLOCK as u64);
}

#[test]
fn a_transaction_that_has_failed_writes_all_again() {
    let (disk, live) = (Arc::<Disk>::default(), folder());
    let (store, memory) = (disk.store(&live.path().join("store")), data(1, 9 * BLOCK));
    let (claim, mut transaction) = (store.claim("a").unwrap(), store.begin().unwrap());
    let (edit, all) =
        (Edit { base: &Recipe::empty(store.block_size), kept_bytes: 0 }, 0..memory.len());
    let mut write =
        || transaction.write_memory(edit, &memory, memory.len() as u64, std::slice::from_ref(&all));
    disk.fill_after(0);
    assert!(write().is_err() && disk.empty());
    let recipe = write().unwrap();
    transaction.name(&claim, Kind::Region, recipe).unwrap();
    assert!(get(&store, "a").unwrap() == memory);
}
