//! The persistent heap against the standard collections, and a store of the first release.
#![cfg(feature = "persistent")]

use std::collections::HashMap;
use std::path::Path;
use std::process::Command;

use pagewell::persistent::{ErrorKind, Heap, Map, Result, Store, Text, Vector};
use tempfile::TempDir;

pagewell::stored! {
    struct Tree {
        label: Text,
        children: Vector<Tree>,
        weights: [f32; 2],
    }
}

fn store() -> (TempDir, Store) {
    let folder = tempfile::tempdir_in("/var/tmp").unwrap();
    let store = Store::open_or_create(folder.path()).unwrap();
    (folder, store)
}

fn new_heap(store: &Store, name: &str) -> Heap {
    Heap::new(store.create_region(name, 0).unwrap()).unwrap()
}

fn kind<T>(result: Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

type Lists = Map<Text, Vector<u32>>;

fn lists_of(heap: &Heap) -> Result<HashMap<String, Vec<u32>>> {
    let Some(lists) = heap.root::<Lists>("lists")? else { return Ok(HashMap::new()) };
    let entries = lists.keys(heap)?.iter().zip(lists.values(heap)?);
    entries
        .map(|(key, list)| Ok((key.as_str(heap)?.to_owned(), list.as_slice(heap)?.to_vec())))
        .collect()
}

#[test]
fn collections_follow_the_standard_ones_across_commits_and_addresses() -> Result<()> {
    let ((_folder, store), mut random) = (store(), fastrand::Rng::with_seed(1));
    let (mut heap, mut model) = (new_heap(&store, "heap"), HashMap::<String, Vec<u32>>::new());
    let lists = heap.root_or_insert("lists", Lists::new)?;
    let mut days = Vec::new();
    for step in 0..120_000 {
        let key = "é".repeat(random.usize(..3)) + &random.u32(..1500).to_string();
        let Some(list) = lists.get(&heap, &key)? else {
            let list = Vector::new(&mut heap)?;
            assert!(
                lists.insert(&mut heap, &key, list)?.is_none()
                    && model.insert(key, Vec::new()).is_none()
            );
            continue;
        };
        let (own, length) = (
            model.get_mut(&key).unwrap(),
            random.usize(..if step % 4000 == 0 { 900_000 } else { 60 }),
        );
        match random.u8(..8) {
            0 => {
                assert_eq!(list.as_slice(&heap)?, model.remove(&key).unwrap());
                assert!(lists.remove(&mut heap, &key)?.is_some());
                heap.free(list)?;
                assert_eq!(kind(list.push(&mut heap, 1)), Some(ErrorKind::Invalid));
            }
            1 => assert_eq!(list.pop(&mut heap)?, own.pop()),
            2..6 => {
                own.resize(length, step);
                list.resize(&mut heap, length, step)?;
            }
            _ => {
                own.push(step);
                list.push(&mut heap, step)?;
            }
        }
        if random.u16(..10_000) == 0 {
            heap.snapshot(&days.len().to_string())?;
            lists.insert(&mut heap, "never committed", list)?;
            drop(heap);
            // The snapshot takes the addresses that the region had.
            days.push((
                Heap::read_only(store.open_snapshot(&days.len().to_string())?)?,
                model.clone(),
            ));
            heap = Heap::new(store.open_region("heap")?)?;
        }
    }
    assert!(days.len() > 5 && lists_of(&heap)? == model);
    days.iter().try_for_each(|(heap, model)| lists_of(heap).map(|found| assert!(found == *model)))
}

#[test]
fn a_map_of_numbers_grows_and_empties() -> Result<()> {
    let (_folder, store) = store();
    let mut heap = new_heap(&store, "heap");
    for count in (0..200).chain([100_000]) {
        let map = Map::<[u16; 2], u64>::new(&mut heap)?;
        let key = |number: u64| [number as u16, ((number >> 16) + count) as u16];
        (0..count).try_for_each(|number| map.insert(&mut heap, &key(number), number).map(drop))?;
        for number in 0..count {
            *map.get_mut(&mut heap, &key(number))?.unwrap() += 1;
            assert_eq!(map.remove(&mut heap, &key(number))?, Some(number + 1));
            assert_eq!(map.get(&heap, &key(number))?, None);
        }
        assert!(map.is_empty(&heap)?);
        heap.free(map)?;
    }
    Ok(())
}

#[test]
fn freed_space_is_used_again_and_costs_no_disk() -> Result<()> {
    let (_folder, store) = store();
    let (mut heap, mut lengths) = (new_heap(&store, "heap"), Vec::new());
    for _ in 0..4 {
        let mut chain = Vector::new(&mut heap)?;
        for number in 0..200_000 {
            let tree = Tree {
                label: Text::new(&mut heap, &number.to_string())?,
                children: chain,
                weights: [0.5; 2],
            };
            chain = Vector::from_slice(&mut heap, &[tree])?;
        }
        heap.free(chain)?;
        heap.commit()?;
        lengths.push(store.list()?[0].bytes);
    }
    assert_eq!(lengths[3], lengths[0]);

    let mut heap = new_heap(&store, "large");
    let large = Vector::from_slice(
        &mut heap,
        &(0..4_000_000).map(|number| fastrand::Rng::with_seed(number).u64(..)).collect::<Vec<_>>(),
    )?;
    Text::new(&mut heap, &"after it".repeat(100))?;
    heap.commit().and_then(|()| heap.free(large)).and_then(|()| heap.commit())?;
    assert!(
        store.list()?.iter().any(|listing| listing.name == "large" && listing.own_bytes < 8192)
    );
    Ok(())
}

#[test]
fn mistakes_are_errors() -> Result<()> {
    mod other {
        pagewell::stored! { pub struct Tree { label: super::Text, children: super::Vector<Tree>, heights: [f32; 2] } }
    }
    let (_folder, store) = store();
    let (mut heap, stranger) = (new_heap(&store, "heap"), new_heap(&store, "stranger"));
    let tree = Tree {
        label: Text::new(&mut heap, "oak")?,
        children: Vector::new(&mut heap)?,
        weights: [1.0, 2.0],
    };
    heap.set_root("tree", tree)?;
    assert_eq!(kind(heap.root::<other::Tree>("tree")), Some(ErrorKind::WrongType));
    assert_eq!(kind(heap.set_root("tree", [0u64; 3])), Some(ErrorKind::WrongType));
    assert_eq!(kind(tree.label.as_str(&stranger)), Some(ErrorKind::Invalid));
    assert_eq!(kind(tree.children.reserve(&mut heap, usize::MAX)), Some(ErrorKind::Full));
    heap.snapshot("kept")?;
    assert!(
        heap.remove_root("tree")? && !heap.remove_root("tree")? && tree.children.is_empty(&heap)?
    );
    assert!(heap.root::<u8>("tree")?.is_none());

    let mut kept = Heap::read_only(store.open_snapshot("kept")?)?;
    assert_eq!(kind(tree.label.push_str(&mut kept, "s")), Some(ErrorKind::ReadOnly));
    assert_eq!(tree.label.as_str(&kept)?, "oak");
    assert_eq!(kept.root_names()?, ["tree"]);
    let mut branches =
        [Heap::new(store.branch("kept", "one")?)?, Heap::new(store.branch("kept", "two")?)?];
    let (text, _) =
        (Text::new(&mut branches[0], "abcd")?, Vector::from_slice(&mut branches[1], &[1f32])?);
    assert_eq!(kind(text.as_str(&branches[1])), Some(ErrorKind::Invalid));
    assert_eq!(kind(Heap::new(store.create_region("plain", 100)?)), Some(ErrorKind::Format));
    Ok(())
}

#[test]
fn a_garbled_heap_gives_errors_and_no_panic() -> Result<()> {
    let ((_folder, store), mut random) = (store(), fastrand::Rng::with_seed(1));
    let mut heap = new_heap(&store, "heap");
    let fill = |heap: &mut Heap, keys: std::ops::Range<u32>| {
        let lists = heap.root_or_insert("lists", Lists::new)?;
        for key in keys {
            let list = Vector::from_slice(heap, &[key; 5])?;
            lists.insert(heap, &key.to_string(), list)?;
            lists.remove(heap, &(key / 3).to_string())?.map_or(Ok(()), |list| heap.free(list))?;
        }
        Ok(lists)
    };
    fill(&mut heap, 0..12)?;
    heap.commit()?;
    drop(heap);
    let mut errors = 0;
    for _ in 0..3000 {
        let mut region = store.open_region("heap")?;
        for _ in 0..random.usize(1..6) {
            let (at, wild) = (8 * random.usize(..500), random.u64(..) >> random.u32(..64));
            let value = random
                .choice([wild, wild & !15, 0, u64::MAX, u64::MAX - 15, 16 * (wild % 300)])
                .unwrap();
            region[at..at + 8].copy_from_slice(&value.to_le_bytes());
        }
        errors += usize::from(
            Heap::new(region)
                .and_then(|mut heap| {
                    lists_of(&heap)?;
                    let lists = fill(&mut heap, 12..40)?;
                    heap.free(lists)
                })
                .is_err(),
        );
    }
    assert!(errors > 500);
    Ok(())
}

/// Some blocks that zstd shrinks, one that it does not, a hole, and an odd end.
fn fixture_file() -> Vec<u8> {
    let mut state = 1u64;
    let noise = std::iter::repeat_with(|| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 56) as u8
    });
    [b"line\n".repeat(3277), noise.take(32_767).collect(), vec![0; 3 << 20], b"end".to_vec()]
        .concat()
}

#[test]
fn a_store_of_version_1_opens_whole_and_can_be_changed() -> Result<()> {
    let folder = tempfile::tempdir_in("/var/tmp").unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/store-v1");
    assert!(
        Command::new("cp").arg("-r").args([&fixture, folder.path()]).status().unwrap().success()
    );
    let store = Store::open(folder.path().join("store-v1"))?;
    assert!(store.verify()?.is_sound() && store.list()?.len() == 3);
    assert!(store.open_snapshot("fïle/1")?[..] == fixture_file());

    let monday = Heap::read_only(store.open_snapshot("monday")?)?;
    let tree: Tree = monday.root("tree")?.unwrap();
    assert_eq!(
        (tree.children.as_slice(&monday)?[0].label.as_str(&monday)?, tree.weights),
        ("leaf", [1.5, -2.0])
    );
    assert_eq!(monday.root::<Map<u32, i64>>("squares")?.unwrap().get(&monday, &12)?, Some(144));

    let mut heap = Heap::new(store.open_region("heap")?)?;
    let squares: Map<u32, i64> = heap.root("squares")?.unwrap();
    assert_eq!((squares.get(&heap, &12)?, squares.get(&heap, &13)?), (None, Some(169)));
    (20..99).try_for_each(|number| squares.insert(&mut heap, &number, -1).map(drop))?;
    heap.commit()?;
    store.gc()?;
    assert!(store.verify()?.is_sound() && squares.len(&heap)? == 98);
    Ok(())
}
