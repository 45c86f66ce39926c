use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::*;
use crate::lock;

const BYTES: usize = 200_000;

fn oldest_first(mut items: Vec<Item>, mut bytes: u64) -> Vec<Item> {
    items.sort_by_key(|item| item.usage);
    items.retain(|item| {
        let is_taken = !item.is_held && bytes > 0;
        bytes = bytes.saturating_sub(u64::from(is_taken) * item.bytes);
        is_taken
    });
    items
}

fn shelf(folder: &Path, blocks: u64) -> Arc<Shelf> {
    Arc::new(Shelf::new(folder, Some(blocks * footprint(BYTES)), oldest_first, 2))
}

fn id(index: u32) -> BlockId {
    BlockId { file: 1, version: 2, index }
}

fn contents(index: u32, bytes: usize) -> Vec<u8> {
    let mut contents = vec![0; bytes];
    fastrand::Rng::with_seed(index.into()).fill(&mut contents);
    contents
}

fn store_with(shelf: &Shelf, claim: Claim, index: u32, bytes: usize) -> bool {
    let mut frame = shelf.frame(bytes).unwrap();
    frame.copy_from_slice(&contents(index, bytes));
    claim.store(&mut frame, Use::now(7)).unwrap()
}

fn store(shelf: &Shelf, index: u32) -> bool {
    store_with(shelf, shelf.claim(id(index), || true).unwrap(), index, BYTES)
}

fn has(shelf: &Shelf, index: u32) -> bool {
    let frame = shelf.read(id(index), BYTES, 0..BYTES, Use::now(0));
    frame.inspect(|frame| assert!(**frame == contents(index, BYTES))).is_some()
}

#[test]
fn any_range_of_any_block_is_read_back() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let shelf = shelf(folder.path(), 100);
    for (index, bytes) in
        (0..).zip([1, 4095, 4096, 65_536, 65_537, BYTES, BLOCK_BYTES - 1, BLOCK_BYTES])
    {
        assert!(store_with(&shelf, shelf.claim(id(index), || true).unwrap(), index, bytes));
        let whole = contents(index, bytes);
        for _ in 0..20 {
            let start = random.usize(..bytes);
            let range = start..random.usize(start + 1..=bytes);
            assert!(
                *shelf.read(id(index), bytes, range.clone(), Use::now(0)).unwrap() == whole[range]
            );
        }
    }
    let usage = Use::now(Use::SETS - 1);
    assert_eq!(Use::decode(usage.encode()), usage);
}

#[test]
fn a_damaged_block_is_never_given() {
    let folder = tempfile::tempdir().unwrap();
    let shelf = shelf(folder.path(), 9);
    let open = || OpenOptions::new().write(true).open(shelf.path(id(0))).unwrap();
    let harms: [&dyn Fn() -> io::Result<()>; 5] = [
        &|| open().write_all_at(b"harm", BYTES as u64 - 4),
        &|| open().write_all_at(b"harm", footprint(BYTES) - 4096),
        &|| open().set_len(70_000),
        &|| fs::write(shelf.path(id(0)), vec![0; footprint(BYTES) as usize]),
        &|| fs::rename(shelf.path(id(1)), shelf.path(id(0))),
    ];
    assert!(store(&shelf, 1));
    for harm in harms {
        assert!(store(&shelf, 0) && has(&shelf, 0));
        harm().unwrap();
        assert!(!has(&shelf, 0) && !shelf.has(id(0)));
    }
}

#[test]
fn holds_keep_blocks_while_their_holders_live() {
    let folder = tempfile::tempdir().unwrap();
    let (own, other) = (shelf(folder.path(), 2), shelf(folder.path(), 2));
    let mut hold = Hold::new(&own);
    hold.add([0, 1, 1].map(id));
    for index in 10..5000 {
        hold.add([id(index)]);
        hold.remove([id(index)]);
    }
    assert!(store(&own, 0) && store(&own, 1) && !store(&other, 2));
    hold.remove([0, 1].map(id));
    *lock(&other.futile_until) = None;
    assert!(store(&other, 2));
    assert_eq!([0, 1, 2].map(|index| has(&own, index)), [false, true, true]);
    assert_eq!(other.tally(true).unwrap().blocks, 1);

    // What a killed process leaves.
    let log = own.root.join(HOLDS).join(list(&own.root.join(HOLDS)).unwrap().remove(0));
    let text = fs::read(&log).unwrap();
    drop(hold);
    fs::write(&log, text).unwrap();
    fs::write(own.path(id(5)).with_extension("part"), "draft").unwrap();
    assert_eq!(other.tally(true).unwrap().blocks, 0);
    assert!([BLOCKS, HOLDS].iter().all(|part| list(&own.root.join(part)).unwrap().is_empty()));
}

#[test]
fn many_share_a_folder_within_its_size_and_fetch_once() {
    for (room, wanted) in [(40, 40), (8, 40)] {
        let (folder, fetches) = (tempfile::tempdir().unwrap(), AtomicU32::new(0));
        let work = || {
            let shelf = shelf(folder.path(), room);
            for index in 0..wanted {
                let claim = shelf.claim(id(index), || true).unwrap();
                if !has(&shelf, index) {
                    fetches.fetch_add(1, Relaxed);
                    store_with(&shelf, claim, index, BYTES);
                }
                assert!(shelf.tally(false).unwrap().blocks <= room);
            }
        };
        std::thread::scope(|scope| (0..6).for_each(|_| _ = scope.spawn(work)));
        assert!(room < wanted.into() || fetches.into_inner() == wanted);
    }
}

#[test]
fn the_sum_is_counted_anew_and_the_size_is_remembered() {
    let folder = tempfile::tempdir().unwrap();
    let large = shelf(folder.path(), 4);
    assert!((0..4).all(|index| store(&large, index)));
    fs::write(large.root.join("usage"), "another-boot 0 -").unwrap();
    assert!(store(&large, 4) && large.tally(false).unwrap().blocks <= 4);
    shelf(folder.path(), 2).fit().unwrap();
    let tally = Shelf::new(folder.path(), None, oldest_first, 0).tally(false).unwrap();
    assert!(tally.capacity_bytes == 2 * footprint(BYTES) && tally.blocks <= 2 && has(&large, 4));
    fs::remove_dir_all(folder.path()).unwrap();
    assert!(!has(&large, 4) && store(&large, 4) && has(&large, 4));
}
