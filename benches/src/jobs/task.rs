//! What the jobs of the benchmarks run.

use std::hint::black_box;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use pagewell_lineage::Task;
use pagewell_sets::internal::SharedMemory;

use crate::cluster::Result;
use crate::workload::Recovering;

/// Eight of them fill a page but for a few bytes.
pub const RECORD_BYTES: usize = (256 << 10) - 16;

/// It has the milliseconds that a stage takes beside its reading and writing.
pub const PAUSE_VARIABLE: &str = "PAUSE";

/// They cannot be compressed.
pub fn first_bytes(length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

/// A stage's work. No block of its output is in any earlier one.
pub fn advance(from: &[u8], into: &mut [u8]) {
    for (next, word) in into.as_chunks_mut().0.iter_mut().zip(from.as_chunks().0) {
        *next = u64::from_le_bytes(*word).wrapping_add(0x9e37_79b9_7f4a_7c15).to_le_bytes();
    }
}

fn write(task: &Task, output: &str, source: &[u8]) -> Result<()> {
    Ok(task.write_bytes(output, |out| {
        source.chunks(RECORD_BYTES).try_for_each(|record| out.push(record))
    })?)
}

/// Says how long the write has taken, and one `memcpy` into shared memory that is mapped already.
fn compare(task: &Task, output: &str, source: &[u8]) -> Result<()> {
    let mut memory = SharedMemory::new(source.len())?;
    // So each of the two finds the cache as a copy of the same source has left it.
    memory.bytes().copy_from_slice(source);
    let start = Instant::now();
    write(task, output, source)?;
    let writing = start.elapsed().as_secs_f64();
    let start = Instant::now();
    black_box(memory.bytes()).copy_from_slice(black_box(source));
    let copying = start.elapsed().as_secs_f64();
    Ok(writeln!(io::stdout(), "[{writing}, {copying}]")?)
}

/// Runs as a job of `workload`, whose outputs have `bytes`.
pub fn work(workload: Recovering, bytes: u64) -> Result<()> {
    let task = Task::current()?.ok_or("this runs only as a job")?;
    let output = task.outputs().next().ok_or("a job has an output")?;
    std::thread::sleep(Duration::from_millis(
        std::env::var(PAUSE_VARIABLE).map_or(Ok(0), |pause| pause.parse())?,
    ));
    match task.inputs().next() {
        None if workload == Recovering::Write => compare(&task, output, &first_bytes(bytes)),
        None => write(&task, output, &first_bytes(bytes)),
        Some(input) => {
            let input = task.input(input)?;
            Ok(task.write_bytes(output, |out| {
                input.for_each_record(|record| {
                    out.push_with(record.len(), |next| advance(record, next))
                })
            })?)
        }
    }
}
