//! Writers, readers and collections at once. Threads lock each other out as processes do.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use super::*;

const TIMEOUT: Duration = Duration::from_secs(240);

/// Few versions, so that a writer often reuses what has just become garbage. The first byte tells which.
fn version(seed: u8) -> Vec<u8> {
    let mut contents = data(seed.into(), 24 * BLOCK);
    contents[0] = seed;
    contents
}

fn crowd(store: &Store) {
    let is_done = &AtomicBool::new(false);
    ["one", "two"].iter().for_each(|name| put(store, name, &version(0)).unwrap());
    thread::scope(|scope| {
        let writers = [("one", 1), ("two", 2)].map(|(name, seed)| {
            let mut random = fastrand::Rng::with_seed(seed);
            scope.spawn(move || {
                (0..300).for_each(|_| put(store, name, &version(random.u8(..5))).unwrap())
            })
        });
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                store.gc().unwrap();
                thread::sleep(Duration::from_millis(1));
            }
        });
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                let (pin, reader, mut found) =
                    (store.pin("one").unwrap(), store.reader().unwrap(), version(0));
                for (offset, block) in (0..).step_by(BLOCK).zip(found.chunks_mut(BLOCK)) {
                    reader.read(&pin.recipe, offset, block).unwrap();
                    thread::sleep(Duration::from_millis(1));
                }
                assert!(found == version(found[0]));
                assert_sound(store);
            }
        });
        let results = writers.map(|writer| writer.join());
        is_done.store(true, Relaxed);
        assert!(results.iter().all(std::result::Result::is_ok));
    });
}

#[test]
fn gc_takes_nothing_from_writers_or_readers() {
    let (done, is_done) = mpsc::channel();
    thread::spawn(move || {
        crowd(&new_store(&folder()));
        done.send(())
    });
    is_done.recv_timeout(TIMEOUT).unwrap();
}

#[test]
fn a_reader_keeps_what_has_been_removed_and_follows_it_to_new_packs() {
    let folder = folder();
    let (store, all) = (new_store(&folder), data(1, 90 * BLOCK));
    put(&store, "all", &all).and_then(|()| put(&store, "start", &all[..30 * BLOCK])).unwrap();
    let (pin, reader) = (store.pin("start").unwrap(), store.reader().unwrap());
    ["all", "start"].iter().for_each(|name| store.remove(name).unwrap());
    assert!(store.gc().unwrap().freed_bytes > 20 * BLOCK as u64);
    let mut found = vec![0; 30 * BLOCK];
    reader.read(&pin.recipe, 0, &mut found).unwrap();
    assert!(found == all[..30 * BLOCK]);
    drop(pin);
    assert!(store.gc().unwrap().stored_bytes <= 1024);
}
