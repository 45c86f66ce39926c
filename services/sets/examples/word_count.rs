//! Counts the words of a text of any size, and prints the most frequent.
//!
//! `PAGEWELL_MEMORY=64M cargo run --release --example word_count < book.txt`

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::error::Error;
use std::io::{self, BufRead};
use std::thread;

use pagewell_sets::{Node, Result};

const SHOWN: usize = 10;

fn number(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes.try_into().expect("a count has eight bytes"))
}

fn main() -> Result<(), Box<dyn Error>> {
    let node = Node::embedded()?;
    let draft = node.temporary().begin()?;
    let mut writer = draft.writer();
    for line in io::stdin().lock().split(b'\n') {
        writer.push(&line?)?;
    }
    drop(writer);
    let lines = draft.commit()?.scan();

    let counts = node.aggregate(|held, new| {
        let sum = number(held) + number(new);
        held.copy_from_slice(&sum.to_le_bytes());
    })?;
    // The threads share one scan, and each has an adder of its own.
    let count = || {
        let mut adder = counts.adder()?;
        lines.for_each_record(|line| {
            let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
            words.try_for_each(|word| adder.add(word, &1u64.to_le_bytes()))
        })
    };
    let threads = thread::available_parallelism()?.get();
    thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|_| scope.spawn(count)).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))
    })?;

    let mut best = BinaryHeap::new();
    counts.finish()?.for_each(|word, count| -> Result<()> {
        best.push((Reverse(number(count)), word.to_vec()));
        if best.len() > SHOWN {
            best.pop();
        }
        Ok(())
    })?;
    for (Reverse(count), word) in best.into_sorted_vec() {
        println!("{count} {}", String::from_utf8_lossy(&word).escape_debug());
    }
    Ok(())
}
