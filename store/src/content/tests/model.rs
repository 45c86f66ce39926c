//! Random edits against plain vectors.

use super::*;
use crate::content::digest::Digest;
use crate::content::folder::INDEX;
use crate::content::index::Index;
use crate::content::pack::Entry;

#[test]
fn an_edited_recipe_is_the_one_that_its_contents_have() {
    let (folder, mut random) = (folder(), fastrand::Rng::with_seed(1));
    let store = new_store(&folder);
    let (mut recipe, mut memory) = (Recipe::empty(store.block_size), Vec::new());
    for round in 0..150 {
        let old = memory[..recipe.bytes as usize].to_vec();
        let mut length =
            || random.choice([0, 1, 2, 127, 128, 129, 256, 300, recipe.blocks() as usize]).unwrap();
        let (blocks, kept) = (length(), length());
        let kept = kept.min(blocks).min(recipe.blocks() as usize);
        memory.truncate(kept * BLOCK);
        memory.resize(blocks * BLOCK, 0);
        let density = random.choice([0.0, 0.01, 0.5]).unwrap();
        let changed: Vec<_> = (0..blocks)
            .filter(|_| random.f64() < density)
            .map(|block| block * BLOCK..(block + 1) * BLOCK)
            .collect();
        changed
            .iter()
            .for_each(|range| memory[range.clone()].copy_from_slice(&data(random.u64(..), BLOCK)));
        let (claim, mut transaction) = (store.claim("edited").unwrap(), store.begin().unwrap());
        let edit = Edit { base: &recipe, kept_bytes: (kept * BLOCK) as u64 };
        recipe = transaction.write_memory(edit, &memory, memory.len() as u64, &changed).unwrap();
        transaction.name(&claim, Kind::Region, recipe).unwrap();
        drop((claim, transaction));
        assert!(get(&store, "edited").unwrap() == memory, "round {round}");

        if round > 0 {
            let differs =
                |block: &usize| old.chunks(BLOCK).nth(*block) != memory.chunks(BLOCK).nth(*block);
            let expected: Vec<_> = (0..blocks.max(old.len() / BLOCK)).filter(differs).collect();
            let ranges = store.diff("whole", "edited").unwrap();
            let found = ranges
                .iter()
                .flat_map(|range| range.start as usize / BLOCK..range.end as usize / BLOCK);
            assert_eq!(found.collect::<Vec<_>>(), expected);
        }
        put(&store, "whole", &memory).unwrap();
        assert_eq!(store.pin("whole").unwrap().recipe, recipe);
        if random.u8(..8) == 0 {
            store.gc().unwrap();
            assert_sound(&store);
        }
    }
    ["whole", "edited"].iter().for_each(|name| store.remove(name).unwrap());
    assert!(store.gc().unwrap().stored_bytes <= 1024);
}

#[test]
fn a_tree_grows_and_shrinks_by_several_levels() {
    let folder = folder();
    let (store, block) = (new_store(&folder), vec![7; BLOCK]);
    put(&store, "start", &block).unwrap();
    let (start, mut transaction) = (store.pin("start").unwrap().recipe, store.begin().unwrap());
    let mut resized = |base: &Recipe, bytes: u64| {
        transaction
            .write_memory(Edit { base, kept_bytes: base.bytes.min(bytes) }, &[], bytes, &[])
            .unwrap()
    };
    let tall = resized(&start, 1 << 45);
    let (reader, mut found) = (store.reader().unwrap(), vec![1; 3]);
    reader.read(&tall, BLOCK as u64 - 2, &mut found).unwrap();
    assert_eq!((found, reader.chunks(&tall).count()), (vec![7, 7, 0], 1));
    assert_eq!(resized(&tall, BLOCK as u64), start);
    assert!(store.stored_bytes().unwrap() < 64 << 10);
}

#[test]
fn a_name_alone_holds_what_no_other_has() {
    let folder = folder();
    let (store, mut first) = (new_store(&folder), vec![0; 200 * BLOCK]);
    fastrand::Rng::with_seed(1).fill(&mut first);
    put(&store, "first", &first).unwrap();
    let mut second = first.clone();
    (second[5 * BLOCK], second[9 * BLOCK]) = (!first[5 * BLOCK], !first[9 * BLOCK]);
    put(&store, "second", &second).unwrap();
    put(
        &Store { block_size: BlockSize::DEFAULT, ..store.clone() },
        "third",
        &second[..second.len() - 1],
    )
    .unwrap();
    let own = || {
        store
            .list()
            .unwrap()
            .iter()
            .map(|listing| listing.own_bytes as usize / BLOCK)
            .collect::<Vec<_>>()
    };
    assert_eq!(own(), [2, 2, 200]);
    let expected = [5 * BLOCK..6 * BLOCK, 9 * BLOCK..10 * BLOCK, 200 * BLOCK - 1..200 * BLOCK];
    assert_eq!(
        store.diff("first", "third").unwrap(),
        expected.map(|range| range.start as u64..range.end as u64)
    );
    store.remove("first").unwrap();
    assert_eq!(own(), [200, 200]);
}

#[test]
fn the_index_finds_crowded_entries_and_keeps_few_runs() {
    let (folder, mut random) = (folder(), fastrand::Rng::with_seed(1));
    let (store, mut all) = (new_store(&folder), Vec::new());
    store.folder.prepare().unwrap();
    for pack in 0..300 {
        let count = random.choice([1, 20, 21, 22, 200]).unwrap();
        let entry = |offset| {
            let mut digest = Digest::of(&random.u64(..).to_ne_bytes());
            // Many want the first page, and many the last.
            digest.0[..random.usize(..2) * 8].fill(random.choice([0, 0xff]).unwrap());
            Entry { digest, pack, offset, stored_bytes: 9, order: 14 }
        };
        let entries: Vec<_> = (0..count).map(entry).collect();
        Index::open(&store.folder).unwrap().extend(&store.folder, entries.clone()).unwrap();
        all.extend(entries);
        assert!(store.folder.list(INDEX).unwrap().len() <= all.len().ilog2() as usize + 1);
    }
    let index = Index::open(&store.folder).unwrap();
    assert_eq!(index.runs.iter().flat_map(|run| run.scan()).map(Result::unwrap).count(), all.len());
    for entry in all.into_iter().step_by(7) {
        assert_eq!(index.find(entry.digest).map(|(_, found)| found).collect::<Vec<_>>(), [entry]);
    }
}
