//! The workloads. They run in a process of their own, on plain `malloc`, with no hints.

use std::io::{self, BufRead, Write};
use std::time::Instant;

use pagewell_store::PAGE_BYTES;

use crate::data::{Data, Wrong, word};

/// The accesses in one round of a random workload, and of its baseline.
pub(crate) const RANDOM_ACCESSES: usize = 8_000;
const PAGE_WORDS: usize = PAGE_BYTES / size_of::<u64>();

/// What `pagewell bench` can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// See [`Workload::description`], as for the others.
    Scan,
    /// Random reads.
    RandomRead,
    /// Random writes.
    RandomWrite,
    /// A scan beside a table.
    HotTable,
}

impl Workload {
    /// Every workload.
    pub const ALL: [Self; 4] = [Self::Scan, Self::RandomRead, Self::RandomWrite, Self::HotTable];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Scan => "scan",
            Self::RandomRead => "random-read",
            Self::RandomWrite => "random-write",
            Self::HotTable => "hot-table",
        }
    }

    /// What it does, and what it is held against.
    pub fn description(self) -> &'static str {
        match self {
            Self::Scan => "reads an array in order, against the disk's streaming rate",
            Self::RandomRead => "reads random words, against one direct 16 KiB read for each miss",
            Self::RandomWrite => {
                "changes random words, against one direct 16 KiB read and write for each miss"
            }
            Self::HotTable => {
                "scans an array while it probes a table of half the budget, against the streaming rate"
            }
        }
    }

    /// The bytes of its table, which should stay in memory.
    pub(crate) fn table_bytes(self, budget_bytes: u64) -> u64 {
        if self == Self::HotTable { budget_bytes / 2 } else { 0 }
    }

    /// The worker's side: runs one round for each line of `requests`, and replies with its seconds.
    pub fn serve(
        self,
        budget_bytes: u64,
        data_bytes: u64,
        requests: impl BufRead,
        mut replies: impl Write,
    ) -> io::Result<()> {
        let table = Data::new(self.table_bytes(budget_bytes), 1);
        let array = Data::new(data_bytes, 0);
        let mut state = State {
            versions: vec![0; array.words.len() / PAGE_WORDS],
            table,
            array,
            random: fastrand::Rng::with_seed(1),
        };
        for request in requests.lines() {
            request?;
            let start = Instant::now();
            state.round(self).map_err(|Wrong| io::Error::other("a word came back wrong"))?;
            writeln!(replies, "{}", start.elapsed().as_secs_f64())?;
            replies.flush()?;
        }
        Ok(())
    }
}

struct State {
    table: Data,
    array: Data,
    /// How often the first word of each page has been changed.
    versions: Vec<u16>,
    random: fastrand::Rng,
}

impl State {
    fn round(&mut self, workload: Workload) -> Result<(), Wrong> {
        match workload {
            Workload::Scan => self.array.lines().try_for_each(|line| self.array.check_line(line)),
            Workload::RandomRead => {
                (0..RANDOM_ACCESSES).try_for_each(|_| self.array.check_random(&mut self.random))
            }
            Workload::RandomWrite => (0..RANDOM_ACCESSES).try_for_each(|_| self.change_random()),
            Workload::HotTable => self.array.lines().try_for_each(|line| {
                self.table.check_random(&mut self.random)?;
                self.array.check_line(line)
            }),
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
