//! The shuffle.

use pagewell_sets::ErrorKind;

use crate::common::*;

fn check(
    memory: &str,
    partitions: usize,
    threads: usize,
    count: usize,
    make: impl Fn(&mut fastrand::Rng) -> (usize, usize) + Sync,
) -> usize {
    let node = node(memory);
    let shuffle = node.shuffle(partitions).unwrap();
    let sent = on_threads(threads, |thread| {
        let (mut writer, mut random) = (shuffle.writer(), fastrand::Rng::with_seed(thread as u64));
        let all = (0..count).map(|_| make(&mut random)).enumerate().map(
            |(index, (partition, length))| (partition, noise(index * threads + thread, length)),
        );
        all.inspect(|(partition, record)| writer.push(*partition, record).unwrap()).collect()
    });
    let scans = shuffle.finish().unwrap();
    assert_eq!(scans.len(), partitions);
    let got = on_threads(3, |_| {
        scans
            .iter()
            .enumerate()
            .flat_map(|(partition, scan)| {
                read(scan).into_iter().map(move |record| (partition, record))
            })
            .collect()
    });
    assert!(sorted(got) == sorted(sent));
    node.written_bytes()
}

#[test]
fn even_skewed_and_empty_shuffles_lose_nothing() {
    assert!(
        check("16M", 64, 4, 80_000, |random| (random.usize(..64), random.usize(..400))) > 40 * MIB
    );
    check("64M", 1024, 3, 100_000, |random| (skewed(random, 1024), random.usize(..500)));
    check("16M", 8, 16, 20_000, |_| (5, 100));
    check("16M", 1, 2, 100_000, |_| (0, 0));
    assert_eq!(check("16M", 64, 2, 0, |_| unreachable!()), 0);
}

#[test]
fn records_may_exceed_small_and_large_pages() {
    check("16M", 16, 3, 400, |random| (random.usize(..16), skewed(random, 600_000)));
}

#[test]
fn writers_that_stand_still_cannot_pin_the_pool() {
    let node = node("16M");
    let shuffle = node.shuffle(64).unwrap();
    let (mut writers, mut count) = (Vec::new(), 0);
    for _ in 0..12 {
        writers.push(shuffle.writer());
        for (index, record) in records(5).enumerate() {
            writers.last_mut().unwrap().push(index % 64, &record).unwrap();
            count += 1;
        }
        assert!(node.stats().unwrap().pinned_bytes <= 12 * MIB as u64);
    }
    drop(writers);
    let all: Vec<_> = shuffle.finish().unwrap().iter().flat_map(read).collect();
    assert_eq!(all.len(), count);
    assert!(sorted(all) == sorted((0..12).flat_map(|_| records(5)).collect()));
}

#[test]
fn partitions_are_stable_and_bounded() {
    let node = node("16M");
    assert_eq!(node.shuffle(0).err().unwrap().kind(), ErrorKind::Invalid);
    assert_eq!(node.shuffle(1024).err().unwrap().kind(), ErrorKind::Budget);
    // XXH3 of nothing is 0x2d06800538d394c2.
    assert_eq!(node.shuffle(256).unwrap().partition_of(b""), 0x2d);
}
