//! The workloads that page. They run in a process of their own, on plain `malloc`, with no hints.

use std::io::{self, BufRead, Write};
use std::thread;
use std::time::Instant;

use pagewell_store::PAGE_BYTES;

use crate::data::{Data, Wrong, word};
use crate::workload::Access;

/// The accesses in one round of a random workload, and of its baseline.
pub(crate) const RANDOM_ACCESSES: usize = 8_000;
pub(crate) const THREADS: usize = 16;
/// Each of those makes this many.
pub(crate) const THREAD_ACCESSES: usize = 2_000;
/// The request for what comes before a round, and is not counted. Any other is for the round.
pub(crate) const PREPARE: &str = "prepare";
const PAGE_WORDS: usize = PAGE_BYTES / size_of::<u64>();

/// A strided read goes down a column of a matrix with rows of this length.
pub(crate) const ROW_WORDS: usize = 12_500;

/// The worker's side: answers each line of `requests` with the seconds that it took.
pub fn serve(
    access: Access,
    budget_bytes: u64,
    data_bytes: u64,
    requests: impl BufRead,
    mut replies: impl Write,
) -> io::Result<()> {
    let table = Data::new(access.table_bytes(budget_bytes), 1);
    let array = Data::new(access.array_bytes(budget_bytes, data_bytes), 0);
    let mut state = State {
        versions: vec![0; array.words.len() / PAGE_WORDS],
        table,
        array,
        random: fastrand::Rng::with_seed(1),
    };
    for request in requests.lines() {
        let (is_preparation, start) = (request? == PREPARE, Instant::now());
        let result = match access {
            Access::ReadAfterScan if is_preparation => state.round(Access::Scan),
            _ if is_preparation => Ok(()),
            _ => state.round(access),
        };
        result?;
        writeln!(replies, "{}", start.elapsed().as_secs_f64())?;
        replies.flush()?;
    }
    Ok(())
}

struct State {
    table: Data,
    array: Data,
    /// How often the first word of each page has been changed.
    versions: Vec<u16>,
    random: fastrand::Rng,
}

impl State {
    fn round(&mut self, access: Access) -> Result<(), Wrong> {
        let Self { array, table, random, .. } = self;
        match access {
            Access::Scan | Access::Rescan => {
                array.lines().try_for_each(|line| array.check_line(line))
            }
            Access::BackwardScan => array.lines().rev().try_for_each(|line| array.check_line(line)),
            Access::HotTable => array.lines().try_for_each(|line| {
                table.check_random(random)?;
                array.check_line(line)
            }),
            Access::RandomRead | Access::ReadAfterScan => {
                (0..RANDOM_ACCESSES).try_for_each(|_| array.check_random(random))
            }
            Access::StridedRead => {
                let first = random.usize(..ROW_WORDS);
                (first..array.words.len())
                    .step_by(ROW_WORDS)
                    .try_for_each(|index| array.check_word(index))
            }
            Access::ThreadedRead => thread::scope(|scope| {
                let array = &*array;
                let read = |mut random| {
                    move || (0..THREAD_ACCESSES).try_for_each(|_| array.check_random(&mut random))
                };
                let threads = [(); THREADS].map(|()| scope.spawn(read(random.fork())));
                threads.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))
            }),
            Access::RandomWrite => (0..RANDOM_ACCESSES).try_for_each(|_| self.change_random()),
        }
    }

    fn change_random(&mut self) -> Result<(), Wrong> {
        let page = self.random.usize(..self.versions.len());
        let (index, version) = (page * PAGE_WORDS, &mut self.versions[page]);
        let expected = word((*version).into(), index);
        *version = version.wrapping_add(1);
        let found = std::mem::replace(&mut self.array.words[index], word((*version).into(), index));
        (found == expected).then_some(()).ok_or(Wrong)
    }
}
