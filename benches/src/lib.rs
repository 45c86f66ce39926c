//! Workloads, each beside what the disk alone does in the same run.
//!
//! This crate is internal to Pagewell and changes without notice. Run it with `pagewell bench`.

mod baseline;
mod data;
mod workload;

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use pagewell_pager::config::{Config, Readable};
use pagewell_pager::{Ledger, named_bytes};
use pagewell_store::spill::usable_bytes;
use serde::Serialize;

use baseline::Baseline;
pub use workload::Workload;

/// Rounds that are not counted, in which the pager learns the workload.
const WARM_UP_ROUNDS: usize = 2;

/// The median of some rounds, and their extremes.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    /// The middle one.
    pub median: f64,
    /// The lowest.
    pub least: f64,
    /// The highest.
    pub most: f64,
}

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        Self {
            median: (values[last / 2] + values[last.div_ceil(2)]) / 2.0,
            least: values[0],
            most: values[last],
        }
    }
}

/// What a workload's figures count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// More is better.
    BytesPerSecond,
    /// Less is better.
    SecondsPerMiss,
}

/// The result of one workload.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    /// The workload.
    pub name: &'static str,
    /// The unit of `measured` and `limit`.
    pub unit: Unit,
    /// What the workload reached.
    pub measured: Spread,
    /// What the disk would allow if the pager cost nothing.
    pub limit: Spread,
    /// Each round's figure over the limit that was measured just before it.
    pub ratio: Spread,
    /// The most that the worker held, as the kernel counts it.
    pub peak_resident_bytes: u64,
    /// What one round read from the spill files.
    pub read_bytes: Spread,
    /// What one round wrote to them.
    pub written_bytes: Spread,
}

struct Round {
    measured: f64,
    limit: f64,
    read_bytes: f64,
    written_bytes: f64,
}

/// The sizes of a run, and its baseline's files.
pub struct Bench {
    budget_bytes: u64,
    data_bytes: u64,
    rounds: usize,
    baseline: Baseline,
}

/// Ends the worker when it is dropped.
struct Worker(Child);

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Bench {
    /// Writes the baseline's files, after checking that they and the spill files fit.
    pub fn prepare(config: &Config, data_bytes: u64, rounds: usize) -> io::Result<Self> {
        assert!(data_bytes > config.budget_bytes && rounds > 0);
        let needed = data_bytes.saturating_mul(2).saturating_add(config.budget_bytes)
            / config.spill_dirs.len() as u64;
        for folder in &config.spill_dirs {
            if usable_bytes(folder)? < needed {
                return Err(io::Error::other(format!(
                    "it needs {} free in {folder:?}: lower --memory or --times",
                    Readable(needed)
                )));
            }
        }
        let baseline = Baseline::create(&config.spill_dirs, data_bytes)?;
        Ok(Self { budget_bytes: config.budget_bytes, data_bytes, rounds, baseline })
    }

    /// Runs `workload` and its baseline in turns. `worker` calls [`Workload::serve`] under the pager,
    /// and counts in `ledger`.
    pub fn run(
        &mut self,
        workload: Workload,
        mut worker: Command,
        ledger: &Ledger,
    ) -> io::Result<Outcome> {
        let mut worker = Worker(worker.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
        let mut requests = worker.0.stdin.take().expect("it is piped");
        let mut replies = BufReader::new(worker.0.stdout.take().expect("it is piped")).lines();
        let mut run_round = || -> io::Result<f64> {
            requests.write_all(b"\n")?;
            let reply = replies.next().transpose()?.and_then(|line| line.parse().ok());
            reply.ok_or_else(|| {
                io::Error::other(format!("the workload {} ended early", workload.name()))
            })
        };
        (0..WARM_UP_ROUNDS).try_for_each(|_| run_round().map(drop))?;
        let unit = match workload {
            Workload::Scan | Workload::HotTable => Unit::BytesPerSecond,
            Workload::RandomRead | Workload::RandomWrite => Unit::SecondsPerMiss,
        };
        let mut rounds = Vec::new();
        for _ in 0..self.rounds {
            let limit = self.limit(workload, unit)?;
            let before = ledger.stats("", 0);
            let seconds = run_round()?;
            let after = ledger.stats("", 0);
            let measured = match unit {
                Unit::BytesPerSecond => self.data_bytes as f64 / seconds,
                Unit::SecondsPerMiss => seconds / (after.misses - before.misses) as f64,
            };
            let (read_bytes, written_bytes) =
                (after.read_bytes - before.read_bytes, after.written_bytes - before.written_bytes);
            rounds.push(Round {
                measured,
                limit,
                read_bytes: read_bytes as f64,
                written_bytes: written_bytes as f64,
            });
        }
        let spread = |figure: fn(&Round) -> f64| Spread::of(rounds.iter().map(figure));
        Ok(Outcome {
            name: workload.name(),
            unit,
            measured: spread(|round| round.measured),
            limit: spread(|round| round.limit),
            ratio: spread(|round| round.measured / round.limit),
            peak_resident_bytes: peak_resident_bytes(worker.0.id())?,
            read_bytes: spread(|round| round.read_bytes),
            written_bytes: spread(|round| round.written_bytes),
        })
    }

    fn limit(&mut self, workload: Workload, unit: Unit) -> io::Result<f64> {
        if unit == Unit::SecondsPerMiss {
            return self.baseline.random_access(workload == Workload::RandomWrite);
        }
        let kept_bytes = self.budget_bytes - workload.table_bytes(self.budget_bytes);
        Ok(self.baseline.stream()? / (1.0 - kept_bytes as f64 / self.data_bytes as f64))
    }
}

fn peak_resident_bytes(process: u32) -> io::Result<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    named_bytes(&status, "VmHWM:")
        .ok_or_else(|| io::Error::other("the worker's peak is not in /proc"))
}
