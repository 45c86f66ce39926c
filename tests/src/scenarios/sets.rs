//! Sets that a program makes, in a budget of 48 MiB.

use std::hint::black_box;

use pagewell::allocator_api2::boxed::Box as BoxIn;
use pagewell::allocator_api2::vec::Vec as VecIn;
use pagewell::{Pattern, Set, SetError};

use super::traffic::traffic;
use crate::block::{MIB, PAGE_WORDS, check, crowd_out, filled, word};

pub const ALL: super::Scenarios =
    &[("pin", pin), ("end", end), ("patterns", patterns), ("many-sets", many_sets)];

/// It grows step by step, through every kind of block.
fn filled_in(set: &Set, bytes: usize, seed: u64) -> VecIn<u64, &Set> {
    let mut words = VecIn::new_in(set);
    (0..bytes / 8).for_each(|index| words.push(word(seed, index)));
    black_box(words)
}

fn pin() {
    // Addresses change hands between the heap and a pinned set while their pages are in memory.
    let reusing = Set::new().unwrap();
    reusing.pin().unwrap();
    drop(filled(8 * MIB, 0));
    let mut words = VecIn::with_capacity_in(MIB, &reusing);
    words.extend((0..MIB).map(|index| word(4, index)));
    crowd_out();
    assert_eq!(traffic(|| check(&words, 4)).0, 0);
    drop(words);
    reusing.end();
    let (set, large) = (Set::new().unwrap(), Set::new().unwrap());
    let (words, others) = (filled_in(&set, 16 * MIB, 1), filled_in(&large, 32 * MIB, 2));
    crowd_out();
    assert_eq!(large.pin(), Err(SetError::PinLimit));
    set.pin().unwrap();
    assert!(VecIn::<u8, _>::new_in(&set).try_reserve_exact(16 * MIB).is_err());
    let small = filled_in(&set, MIB, 3);
    crowd_out();
    assert_eq!(traffic(|| (check(&words, 1), check(&small, 3)).0).0, 0);
    set.unpin();
    (0..3).for_each(|_| crowd_out());
    assert!(traffic(|| check(&words, 1)).0 >= 8);
    check(&others, 2);
}

fn end() {
    for round in 0..3 {
        let set = Set::new().unwrap();
        let mut boxes = VecIn::new_in(&set);
        (0..100_000).for_each(|index| boxes.push(BoxIn::new_in([word(round, index); 100], &set)));
        assert!(
            boxes.iter().enumerate().all(|(index, words)| **words == [word(round, index); 100])
        );
        std::mem::forget((boxes, filled_in(&set, 64 * MIB, 1), filled_in(&set, MIB, 1)));
        set.end();
        // Transfers that were under way are not the end's.
        std::thread::sleep(std::time::Duration::from_secs(1));
        assert!(pagewell::stats().resident_bytes < 24 * MIB as u64, "{:?}", pagewell::stats());
        assert_eq!(traffic(|| drop(black_box(vec![1u8; 30 * MIB]))), (0, 0));
        pagewell::internal::check_invariants();
    }
}

fn patterns() {
    let set = Set::new().unwrap();
    set.write_as(Pattern::Sequential);
    let words = filled_in(&set, 128 * MIB, 1);
    let cost_of_a_scan = |pattern| {
        set.read_as(pattern);
        let before = pagewell::stats();
        (0..words.len())
            .step_by(PAGE_WORDS)
            .for_each(|index| assert_eq!(words[index], word(1, index)));
        let after = pagewell::stats();
        (after.faults - before.faults, after.read_bytes - before.read_bytes)
    };
    let [sequential, random] = [Pattern::Sequential, Pattern::Random].map(cost_of_a_scan);
    // The file backend does not see each fault. The kernel reads system pages for it.
    let has_small_units = match pagewell::stats().backend {
        "file" => random.1 < sequential.1 / 2 || pagewell_pager::system_page_bytes() > 4096,
        _ => random.0 > 4000,
    };
    assert!(sequential.0 < 400 && has_small_units, "{sequential:?} and {random:?}");
}

fn many_sets() {
    let mut sets: Vec<Set> = std::iter::from_fn(|| Set::new().ok()).collect();
    assert_eq!((sets.len(), Set::new().err()), (957, Some(SetError::TooMany)));
    let blocks: Vec<_> =
        sets.iter().zip(0..).map(|(set, seed)| filled_in(set, 100_000, seed)).collect();
    blocks.into_iter().zip(0..).for_each(|(words, seed)| check(&words, seed));
    sets.pop();
    assert!(Set::new().is_ok());
}
