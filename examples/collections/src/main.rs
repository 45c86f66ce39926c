//! Standard collections of ten times the budget: built on two threads, checked and dropped on a third.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::thread;

#[global_allocator]
static HEAP: pagewell::Allocator = pagewell::Allocator::new().memory("64M");

const NAMES: u64 = 900_000;
const EVENTS: u64 = 16_000_000;
const SERIES: u64 = 36_000;

fn name(key: u64) -> String {
    format!("{key:020}").repeat(12)
}

fn event(number: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn series(key: u64) -> Vec<u64> {
    (0..1000).map(|index| event(key * 1000 + index)).collect()
}

fn main() {
    let first = thread::spawn(|| {
        let (mut names, mut events) = (BTreeMap::new(), VecDeque::new());
        names.extend((0..NAMES).map(|key| (key, name(key))));
        (0..EVENTS).for_each(|number| events.push_back(event(number)));
        (names, events)
    });
    let second =
        thread::spawn(|| (0..SERIES).map(|key| (key, series(key))).collect::<HashMap<_, _>>());
    let (names, events) = first.join().expect("the first builder ends");
    let all_series = second.join().expect("the second builder ends");

    let third = thread::spawn(move || {
        names.into_iter().eq((0..NAMES).map(|key| (key, name(key))))
            && events.into_iter().eq((0..EVENTS).map(event))
            && (0..SERIES).all(|key| all_series[&key] == series(key))
    });
    assert!(third.join().expect("the checker ends"), "a value is wrong");

    let stats = pagewell::stats();
    println!("every value is right");
    eprintln!(
        "{} MiB spilled, a peak of {} MiB in a budget of {} MiB",
        stats.written_bytes >> 20,
        stats.peak_resident_bytes >> 20,
        stats.budget_bytes >> 20
    );
}
