//! Writing and scanning, and the pool beneath.

use pagewell_sets::{ErrorKind, Service};

use crate::common::*;

#[test]
fn records_of_any_length_come_back_in_order_with_any_page_size() {
    let node = node("16M");
    for page_bytes in [16 << 10, 256 << 10, 2 * MIB] {
        let near = |length: usize| length - 12..length + 3;
        let lengths = (0..300).chain(near(65_536)).chain(near(page_bytes)).chain([
            0,
            2 * page_bytes,
            20 * MIB,
            0,
            1,
        ]);
        let expected: Vec<_> =
            lengths.enumerate().map(|(seed, length)| noise(seed, length)).collect();
        for new in [node.temporary(), node.create("kept")] {
            let set = new.page_bytes(page_bytes).write(&expected).unwrap();
            assert_eq!(set.description().records, expected.len() as u64);
            assert!(read(&set.scan()) == expected);
        }
    }
    assert_eq!(node.temporary().write([""; 0]).unwrap().scan().count(), 0);
}

#[test]
fn several_writers_and_readers_see_each_record_once() {
    let node = node("16M");
    let own = |thread: usize| {
        records(12).enumerate().map(move |(index, record)| {
            if index % 4000 == 7 {
                noise(thread + index, MIB)
            } else {
                [&[thread as u8], &record[..]].concat()
            }
        })
    };
    let draft = node.temporary().begin().unwrap();
    let expected = on_threads(5, |thread| {
        let mut writer = draft.writer();
        own(thread)
            .inspect(|record| {
                writer.push_with(record.len(), |into| into.copy_from_slice(record)).unwrap()
            })
            .collect()
    });
    let scan = draft.commit().unwrap().scan();
    assert!(sorted(on_threads(7, |_| read(&scan))) == sorted(expected));
    assert!(node.written_bytes() > 40 * MIB);
}

#[test]
fn a_loop_keeps_a_part_of_its_set_where_lru_keeps_none() {
    let place = Place::new();
    let [cost, lru] = ["cost", "lru"].map(|policy| {
        let set = place
            .builder("32M")
            .policy(policy)
            .start()
            .unwrap()
            .create("loop")
            .write(records(64))
            .unwrap();
        (0..4).for_each(|_| assert!(set.scan().all(|page| page.is_ok())));
        let stats = set.stats().unwrap();
        assert_eq!(
            (
                stats.service,
                stats.traffic.hits + stats.traffic.misses >= 4 * stats.description.pages
            ),
            (Service::Sequential, true)
        );
        stats.traffic.read_bytes as f64 / (4 * stats.description.bytes) as f64
    });
    assert!(cost < 0.7 && lru > 0.9, "{cost} {lru}");
}

#[test]
fn a_set_that_ends_is_never_written_and_one_that_fits_neither() {
    let node = node("16M");
    for _ in 0..8 {
        assert_eq!(read(&node.temporary().write(records(12)).unwrap().scan()).len(), 12 * 1024);
    }
    assert_eq!((node.written_bytes(), node.stats().unwrap().sets.len()), (0, 0));
}

#[test]
fn sets_of_all_page_sizes_share_the_pool_at_random() {
    let node = node("32M");
    let checks = on_threads(4, |thread| {
        let (mut random, mut sets, mut checks) =
            (fastrand::Rng::with_seed(thread as u64), Vec::new(), Vec::new());
        for step in 0..60 {
            let new = if random.bool() {
                node.temporary()
            } else {
                node.create(&format!("{thread} {}", step % 3))
            };
            let mib = random.usize(..6);
            sets.push((
                new.page_bytes(16 << 10 << random.usize(..8)).write(records(mib)).unwrap(),
                mib,
            ));
            let (set, mib) = &sets[random.usize(..sets.len())];
            // A scan that is given up leaves pages that were read ahead.
            drop(set.scan().next());
            checks.push(read(&set.scan()).into_iter().eq(records(*mib)));
            if sets.len() > 6 {
                sets.swap_remove(random.usize(..sets.len()));
            }
            node.stats().unwrap();
        }
        checks
    });
    assert!(checks.into_iter().all(|is_equal| is_equal));
}

#[test]
fn a_pool_that_is_all_pinned_says_so_and_goes_on() {
    let node = node("16M");
    let set = node.temporary().write(records(24)).unwrap();
    let error = set.scan().collect::<Result<Vec<_>, _>>().err().unwrap();
    assert_eq!(error.kind(), ErrorKind::Budget, "{error}");
    assert!(read(&set.scan()).into_iter().eq(records(24)));
}

#[test]
fn the_spill_limit_fails_the_writer_and_costs_no_other_set() {
    let place = Place::new();
    let node = place.builder("16M").spill_limit("32M").start().unwrap();
    let earlier = node.temporary().write(records(20)).unwrap();
    let draft = node.temporary().begin().unwrap();
    let mut writer = draft.writer();
    let error = records(64).try_for_each(|record| writer.push(&record)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NoRoom, "{error}");
    drop(writer);
    assert_eq!(draft.commit().err().unwrap().kind(), ErrorKind::NoRoom);
    assert!(read(&earlier.scan()).into_iter().eq(records(20)));
}

#[test]
fn a_writer_that_panics_or_is_forgotten_prevents_the_commit() {
    let place = Place::new();
    let node = place.node();
    let [one, other] = [(); 2].map(|()| node.temporary().begin().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| one.writer().push_with(1, |_| panic!("on purpose"))).join().unwrap_err()
    });
    let mut writer = other.writer();
    writer.push(b"lost").unwrap();
    std::mem::forget(writer);
    assert!(one.commit().is_err() && other.commit().is_err());
}

#[test]
fn wrong_settings_are_refused() {
    let (place, node) = (Place::new(), node("16M"));
    for builder in [
        place.builder("1M"),
        place.builder("lots"),
        place.builder("16M").policy("best"),
        place.builder("16M").spill_dir("/missing"),
    ] {
        assert_eq!(builder.start().err().unwrap().kind(), ErrorKind::Invalid);
    }
    let sizes = [0, 4096, 100_000, 4 * MIB].map(|bytes| node.temporary().page_bytes(bytes));
    for new in sizes.into_iter().chain([node.create(""), node.create(&"x".repeat(1025))]) {
        assert_eq!(new.begin().err().unwrap().kind(), ErrorKind::Invalid);
    }
}
