//! Runs a worker that pages and its baseline in turns.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use pagewell_pager::config::{Config, Readable};
use pagewell_pager::{Ledger, Mode, Tree, named_bytes};
use pagewell_store::spill::usable_bytes;

use crate::disk::Baseline;
use crate::outcome::{Outcome, Spread, Unit};
use crate::worker::PREPARE;
use crate::workload::Access;

/// Rounds that are not counted, in which the pager learns the workload.
const WARM_UP_ROUNDS: usize = 2;

/// Makes the command of a process that calls [`crate::serve`] under the pager, in this tree.
type Launch<'a> = &'a dyn Fn(&Config, &Tree) -> io::Result<Command>;

/// A process with a budget of its own. It ends when this is dropped.
struct Worker {
    child: Child,
    replies: BufReader<ChildStdout>,
    ledger: Ledger,
}

struct Round {
    seconds: f64,
    misses: f64,
    read_bytes: f64,
    written_bytes: f64,
}

impl Worker {
    fn start(config: &Config, launch: Launch) -> io::Result<Self> {
        let tree = Tree::new(true)?;
        let ledger = Ledger::join(&tree, config.budget_bytes)?;
        let spawn =
            |mut command: Command| command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = launch(config, &tree).and_then(spawn).inspect_err(|_| ledger.leave())?;
        let replies = BufReader::new(child.stdout.take().expect("it is piped"));
        let mut worker = Self { child, replies, ledger };
        (0..WARM_UP_ROUNDS).try_for_each(|_| worker.round().map(drop))?;
        Ok(worker)
    }

    fn ask(&mut self, request: &str) -> io::Result<f64> {
        writeln!(self.child.stdin.as_ref().expect("it is piped"), "{request}")?;
        let mut reply = String::new();
        self.replies.read_line(&mut reply)?;
        reply.trim().parse().map_err(|_| io::Error::other("the workload ended early"))
    }

    fn round(&mut self) -> io::Result<Round> {
        self.ask(PREPARE)?;
        let before = self.ledger.stats("", 0);
        let (seconds, after) = (self.ask("")?, self.ledger.stats("", 0));
        Ok(Round {
            seconds,
            misses: (after.misses - before.misses) as f64,
            read_bytes: (after.read_bytes - before.read_bytes) as f64,
            written_bytes: (after.written_bytes - before.written_bytes) as f64,
        })
    }

    fn peak_resident_bytes(&self) -> Option<u64> {
        named_bytes(
            &std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?,
            "VmHWM:",
        )
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        self.ledger.leave();
    }
}

/// The sizes of a run, and its baseline's files.
pub struct Bench {
    config: Config,
    data_bytes: u64,
    rounds: usize,
    disk: Baseline,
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
        let disk = Baseline::create(&config.spill_dirs, data_bytes)?;
        Ok(Self { config: config.clone(), data_bytes, rounds, disk })
    }

    /// Measures the workload `name`, whose worker `launch` gives.
    pub fn run(
        &mut self,
        name: &'static str,
        access: Access,
        launch: Launch,
    ) -> io::Result<Outcome> {
        let mut worker = Worker::start(&self.config, launch)?;
        let start_rival =
            || Worker::start(&Config { policy: Mode::Lru, ..self.config.clone() }, launch);
        let mut rival = (access == Access::Rescan).then(start_rival).transpose()?;
        let array_bytes = access.array_bytes(self.config.budget_bytes, self.data_bytes) as f64;
        let figure = |round: &Round| match access.unit() {
            Unit::BytesPerSecond => array_bytes / round.seconds,
            Unit::MissesPerSecond => round.misses / round.seconds,
            Unit::SecondsPerMiss => round.seconds / round.misses,
            Unit::Seconds => round.seconds,
        };
        let (mut rounds, mut figures) = (Vec::new(), Vec::new());
        for _ in 0..self.rounds {
            let baseline = match &mut rival {
                Some(rival) => figure(&rival.round()?),
                None => self.limit(access)?,
            };
            let round = worker.round()?;
            figures.push([figure(&round), baseline]);
            rounds.push(round);
        }
        Ok(Outcome {
            peak_resident_bytes: worker.peak_resident_bytes(),
            baseline_peak_resident_bytes: rival.as_ref().and_then(Worker::peak_resident_bytes),
            read_bytes: Some(Spread::of(rounds.iter().map(|round| round.read_bytes))),
            written_bytes: Some(Spread::of(rounds.iter().map(|round| round.written_bytes))),
            ..Outcome::new(
                name,
                if rival.is_some() { "lru" } else { "disk" },
                access.unit(),
                &figures,
            )
        })
    }

    /// What the disk would allow if the pager cost nothing.
    fn limit(&mut self, access: Access) -> io::Result<f64> {
        let kept_bytes = self.config.budget_bytes - access.table_bytes(self.config.budget_bytes);
        match access.unit() {
            Unit::BytesPerSecond => {
                Ok(self.disk.stream()? / (1.0 - kept_bytes as f64 / self.data_bytes as f64))
            }
            Unit::MissesPerSecond => self.disk.random_rate(),
            Unit::SecondsPerMiss | Unit::Seconds => {
                self.disk.random_access(access == Access::RandomWrite)
            }
        }
    }
}
