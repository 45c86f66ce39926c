//! Join maps and broadcast maps.

use std::collections::HashMap;

use pagewell_sets::{ErrorKind, Result};

use crate::common::*;

/// A key, and the length of a value that starts with the row's number.
type Row = (Vec<u8>, usize);

type Each<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<()>;

fn value(number: usize, length: usize) -> Vec<u8> {
    [&(number as u32).to_le_bytes()[..], &noise(number, length)].concat()
}

fn rows(count: usize, make: impl Fn(&mut fastrand::Rng, usize) -> Row) -> Vec<Row> {
    let mut random = fastrand::Rng::with_seed(count as u64);
    (0..count).map(|index| make(&mut random, index)).collect()
}

/// Returns whether the map was partitioned, and the count of matches.
fn check(build: &[Row], probe: &[Row]) -> (bool, usize) {
    let node = node("16M");
    let join = node.join().unwrap();
    let share = |rows: &[Row], thread, each: Each| {
        rows.iter()
            .enumerate()
            .skip(thread)
            .step_by(2)
            .for_each(|(number, (key, length))| each(key, &value(number, *length)).unwrap());
    };
    on_threads::<()>(2, |thread| {
        let mut builder = join.builder();
        share(build, thread, &mut |key, value| builder.add(key, value));
        Vec::new()
    });
    let map = join.finish().unwrap();
    let note = |found: &mut Vec<_>, key: &[u8], built: &[u8], probed: &[u8]| {
        found.push([(build, built), (probe, probed)].map(|(rows, bytes)| {
            let number = u32::from_le_bytes(*bytes.first_chunk().unwrap()) as usize;
            assert!(rows[number].0 == key && bytes == value(number, rows[number].1));
            number
        }));
        Result::Ok(())
    };
    let mut found = on_threads(2, |thread| {
        let mut found = Vec::new();
        let mut prober = map.prober(|key, built, probed| note(&mut found, key, built, probed));
        share(probe, thread, &mut |key, value| prober.probe(key, value));
        prober.finish().unwrap();
        found
    });
    let (is_partitioned, deferred) = (map.is_partitioned(), map.finish().unwrap());
    found.extend(on_threads(2, |_| {
        let mut found = Vec::new();
        deferred.for_each(|key, built, probed| note(&mut found, key, built, probed)).unwrap();
        found
    }));
    let mut plain = HashMap::<&[u8], Vec<usize>>::new();
    build
        .iter()
        .enumerate()
        .for_each(|(number, (key, _))| plain.entry(key).or_default().push(number));
    let matches = probe.iter().enumerate().flat_map(|(number, (key, _))| {
        plain.get(&key[..]).into_iter().flatten().map(move |&built| [built, number])
    });
    let count = found.len();
    assert!(sorted(found) == sorted(matches.collect()));
    (is_partitioned, count)
}

fn key(number: usize) -> Vec<u8> {
    noise(number, 8 + number % 5)
}

#[test]
fn a_side_that_fits_is_probed_at_once() {
    let (some, many) = (
        rows(20_000, |random, _| (key(random.usize(..10_000)), 5)),
        rows(100_000, |random, _| (key(random.usize(..20_000)), skewed(random, 600))),
    );
    assert!(matches!(check(&some, &many), (false, 90_000..)));
    assert_eq!([check(&[], &many), check(&some, &[]), check(&[], &[])], [(false, 0); 3]);
    assert_eq!(check(&[(vec![], 0)], &[(vec![], 0), (vec![0], 0)]), (false, 1));
}

#[test]
fn a_side_that_does_not_fit_is_partitioned() {
    let build = rows(500_000, |_, index| (key(index), 100));
    assert!(matches!(
        check(&build, &rows(400_000, |random, _| (key(skewed(random, 600_000)), 20))),
        (true, 350_000..)
    ));
    assert_eq!(check(&build, &[]), (true, 0));
}

#[test]
fn partitions_that_are_still_too_large_are_split() {
    assert!(matches!(
        check(
            &rows(100_000, |_, index| (key(index), 3000)),
            &rows(150_000, |_, index| (key(index), 0))
        ),
        (true, 100_000)
    ));
}

#[test]
fn one_huge_key_is_joined_in_portions() {
    let build = rows(700_000, |random, index| {
        (key(if index % 8 > 0 { 0 } else { skewed(random, 1000) }), 50)
    });
    assert!(matches!(
        check(&build, &rows(2000, |_, index| (key(index % 1000), 0))),
        (true, 1_400_000)
    ));
}

#[test]
fn keys_and_values_may_exceed_pages() {
    let make = |random: &mut fastrand::Rng, _| {
        let number = random.usize(..150);
        (noise(number, [4, 300, 70_000][number % 3]), skewed(random, MIB))
    };
    assert!(matches!(check(&rows(200, make), &rows(100, make)), (true, 50..)));
}

#[test]
fn a_prober_that_is_not_finished_fails_the_join() {
    let node = node("16M");
    let map = node.join().unwrap().finish().unwrap();
    map.prober(|_, _, _| -> Result<()> { Ok(()) }).probe(b"key", b"").unwrap();
    assert!(map.finish().is_err());
}

#[test]
fn a_broadcast_map_finds_each_record_in_the_pages_of_its_set() {
    let node = node("16M");
    let all: Vec<_> = (0..50_000)
        .map(|index| {
            [
                &(index as u16 / 3).to_le_bytes()[..],
                &noise(index, if index == 9 { MIB } else { 30 }),
            ]
            .concat()
        })
        .collect();
    let map = node.temporary().write(&all).unwrap().broadcast_map(|record| &record[..2]).unwrap();
    for group in all.chunks(3) {
        assert_eq!(
            sorted(map.get(&group[0][..2]).collect()),
            sorted(group.iter().map(Vec::as_slice).collect())
        );
    }
    assert_eq!(map.get(b"\xff\xff").count() + map.get(b"").count(), 0);
    assert_eq!(
        node.temporary()
            .write([""; 0])
            .unwrap()
            .broadcast_map(|record| record)
            .unwrap()
            .get(b"")
            .count(),
        0
    );
    let large = node.temporary().write(records(14)).unwrap();
    assert_eq!(large.broadcast_map(|record| record).err().unwrap().kind(), ErrorKind::Budget);
}
