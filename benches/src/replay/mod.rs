//! Counts the I/O of recorded traces under the policy and under its rivals.

mod rivals;
mod trace;

use pagewell_pager::Mode;
use pagewell_pager::replay::Replay;

use crate::outcome::{Outcome, Unit};
use crate::workload::Algorithm;

/// The pages of the pool: 64 MiB.
const CAPACITY: usize = 4096;

/// The pages that the workload `name` reads and writes, beside those of each rival.
pub fn replay(name: &'static str, algorithm: Algorithm) -> Vec<Outcome> {
    let trace = trace::record(algorithm);
    let mut own = Replay::new(Mode::Cost, CAPACITY, trace.end());
    trace.references.iter().for_each(|&reference| own.touch(reference));
    let rivals = [
        ("lru", rivals::lru as fn(_, _) -> _),
        ("mru", rivals::mru),
        ("dbmin", rivals::dbmin),
        ("belady", rivals::belady),
    ];
    let outcome = |(against, rival): (_, fn(_, _) -> usize)| {
        Outcome::new(
            name,
            against,
            Unit::Pages,
            &[[own.reads + own.writes, rival(&trace, CAPACITY)].map(|pages| pages as f64)],
        )
    };
    rivals.map(outcome).into()
}
