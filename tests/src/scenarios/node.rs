//! A node beside a paged heap.

use pagewell_sets::Node;

pub const ALL: super::Scenarios = &[("node-beside-heap", beside_heap)];

const WORDS: u64 = 16 << 20;
const RECORD_BYTES: usize = 4096;

/// Each is twice a budget of 64 MiB. Whichever is in use gets most of that.
fn beside_heap() {
    let node = Node::embedded().unwrap();
    let heap: Vec<u64> =
        (0..WORDS).map(|index| index.wrapping_mul(0x9e37_79b9_7f4a_7c15)).collect();
    let records =
        || (0..WORDS as usize * 8 / RECORD_BYTES).map(|index| [index as u8; RECORD_BYTES]);
    let set = node.temporary().write(records()).unwrap();
    let held_mib = || node.stats().unwrap().resident_bytes >> 20;
    let scan_set = || {
        let mut expected = records();
        for page in set.scan() {
            assert!(page.unwrap().records().all(|record| record == expected.next().unwrap()));
        }
        assert!(expected.next().is_none());
        held_mib() > 40
    };
    let scan_heap = || {
        assert!(
            (0..WORDS)
                .zip(&heap)
                .all(|(index, word)| *word == index.wrapping_mul(0x9e37_79b9_7f4a_7c15))
        );
        held_mib() < 16
    };
    for _ in 0..2 {
        assert!((0..50).any(|_| scan_set()), "the pool stays at {} MiB", held_mib());
        assert!((0..50).any(|_| scan_heap()), "the pool stays at {} MiB", held_mib());
    }
}
