//! Hash aggregation.

use std::collections::HashMap;

use pagewell_sets::{Error, Result, Value};

use crate::common::*;

type Pair = (Vec<u8>, Vec<u8>);

fn sum(held: &mut Value, new: &[u8]) {
    held.iter_mut().zip(new).for_each(|(own, other)| *own = own.wrapping_add(*other));
}

/// Adds `count` pairs on each thread. `plain` does what `combine` does, and `settle` takes the order out of a value.
fn check(
    threads: usize,
    count: usize,
    make: impl Fn(&mut fastrand::Rng, usize) -> Pair + Sync,
    combine: fn(&mut Value, &[u8]),
    plain: fn(&mut Vec<u8>, &[u8]),
    settle: fn(Vec<u8>) -> Vec<u8>,
) -> usize {
    let node = node("16M");
    let aggregation = node.aggregate(combine).unwrap();
    let pairs = |thread: usize| {
        let (mut random, make) = (fastrand::Rng::with_seed(thread as u64), &make);
        (0..count).map(move |_| make(&mut random, thread))
    };
    on_threads::<()>(threads, |thread| {
        let mut adder = aggregation.adder().unwrap();
        pairs(thread).for_each(|(key, value)| adder.add(&key, &value).unwrap());
        Vec::new()
    });
    let groups = aggregation.finish().unwrap();
    let got = on_threads(3, |_| {
        let mut got = Vec::new();
        let keep = |key: &[u8], value: &[u8]| {
            got.push((key.to_vec(), settle(value.to_vec())));
            Result::Ok(())
        };
        groups.for_each::<Error>(keep).unwrap();
        got
    });
    let mut expected = HashMap::<Vec<u8>, Vec<u8>>::new();
    for (key, value) in (0..threads).flat_map(pairs) {
        expected.entry(key).and_modify(|held| plain(held, &value)).or_insert(value);
    }
    assert_eq!(got.len(), expected.len());
    assert!(
        sorted(got)
            == sorted(expected.into_iter().map(|(key, value)| (key, settle(value))).collect())
    );
    node.written_bytes()
}

fn check_sums(
    threads: usize,
    count: usize,
    key: impl Fn(&mut fastrand::Rng, usize) -> Vec<u8> + Sync,
) -> usize {
    let plain = |held: &mut Vec<u8>, new: &[u8]| {
        held.iter_mut().zip(new).for_each(|(own, other)| *own = own.wrapping_add(*other))
    };
    check(
        threads,
        count,
        |random, thread| (key(random, thread), random.u64(..).to_le_bytes().into()),
        sum,
        plain,
        |value| value,
    )
}

fn key(number: usize) -> Vec<u8> {
    noise(number, 6 + number % 40)
}

#[test]
fn groups_that_fit_are_never_written() {
    assert_eq!(check_sums(1, 0, |_, _| unreachable!()), 0);
    assert_eq!(check_sums(1, 200_000, |random, _| random.u64(..100_000).to_le_bytes().into()), 0);
    assert_eq!(check_sums(3, 50_000, |random, _| noise(random.usize(..50), random.usize(..20))), 0);
}

#[test]
fn groups_that_do_not_fit_are_spilled_and_merged() {
    assert!(check_sums(2, 800_000, |random, _| key(random.usize(..1_500_000))) > 32 * MIB);
    assert!(check_sums(2, 1_000_000, |random, _| key(skewed(random, 100_000_000))) > 16 * MIB);
}

#[test]
fn threads_with_few_keys_merge_with_one_that_has_many() {
    check_sums(4, 300_000, |random, thread| key(random.usize(..[3, 500, 5000, 5_000_000][thread])));
}

#[test]
fn many_threads_with_little_memory_each_merge_in_several_passes() {
    check_sums(32, 40_000, |random, _| key(random.usize(..50_000_000)));
}

#[test]
fn a_long_key_is_combined_and_not_written_each_time() {
    assert!(check_sums(2, 2000, |random, _| noise(random.usize(..3), 50_000)) < MIB);
    check_sums(2, 300, |random, _| {
        noise(random.usize(..40), [3, 4000, 5000, 3 * MIB][skewed(random, 4)])
    });
}

#[test]
fn values_grow_beyond_any_page_under_one_huge_key() {
    let settle = |value: Vec<u8>| sorted(value.as_chunks::<8>().0.to_vec()).concat();
    let make = |random: &mut fastrand::Rng, _| {
        (
            if random.bool() { Vec::new() } else { key(skewed(random, 50_000)) },
            random.u64(..).to_le_bytes().into(),
        )
    };
    check(2, 600_000, make, |held, new| held.extend(new), |held, new| held.extend(new), settle);
}

#[test]
fn values_shrink_and_grow_through_the_classes_of_the_slab() {
    // The greatest wins, whatever its length.
    let make = |random: &mut fastrand::Rng, _| {
        (key(random.usize(..30_000)), noise(random.usize(..), skewed(random, 6000)))
    };
    let combine = |held: &mut Value, new: &[u8]| {
        if *new > **held {
            held.replace(new)
        }
    };
    check(
        2,
        100_000,
        make,
        combine,
        |held, new| {
            if *new > **held {
                *held = new.to_vec()
            }
        },
        |value| value,
    );
}

#[test]
fn a_reader_that_fails_fails_the_others() {
    let node = node("16M");
    let aggregation = node.aggregate(sum).unwrap();
    aggregation.adder().unwrap().add(b"key", b"1").unwrap();
    let groups = aggregation.finish().unwrap();
    assert!(groups.for_each(|_, _| Err(Box::<dyn std::error::Error>::from("no"))).is_err());
    assert!(groups.for_each::<Error>(|_, _| Ok(())).is_err());
}
