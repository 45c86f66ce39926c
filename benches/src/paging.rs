//! Runs a worker that pages and its baseline in turns.

use std::io::{self, BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

use pagewell_pager::config::{Backend, Config, Readable};
use pagewell_pager::{Advice, Ledger, Mode, Tree, choose_backend, named_bytes};
use pagewell_store::spill::usable_bytes;

use crate::bare::{fault_seconds, processor_seconds};
use crate::disk::Baseline;
use crate::mapped::Mappable;
use crate::outcome::{Outcome, Spread, Unit};
use crate::worker::{PREPARE, RANDOM_ACCESSES, ROW_WORDS, THREAD_ACCESSES, THREADS};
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
    preparing_seconds: f64,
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
        let preparing_seconds = self.ask(PREPARE)?;
        let before = self.ledger.stats("", 0);
        let (seconds, after) = (self.ask("")?, self.ledger.stats("", 0));
        Ok(Round {
            preparing_seconds,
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

pub(crate) fn check_room(folders: &[PathBuf], bytes: u64, advice: &str) -> io::Result<()> {
    let needed = bytes / folders.len() as u64;
    for folder in folders {
        if usable_bytes(folder)? < needed {
            return Err(io::Error::other(format!(
                "it needs {} free in {folder:?}: {advice}",
                Readable(needed)
            )));
        }
    }
    Ok(())
}

/// Measures a worker with `data_bytes`, and then the kernel's mapping of as large a file. They do not
/// take turns, since each needs all the memory.
pub fn beyond_ram(
    name: &'static str,
    config: &Config,
    data_bytes: u64,
    rounds: usize,
    launch: Launch,
) -> io::Result<Vec<Outcome>> {
    check_room(&config.spill_dirs[..1], data_bytes, "choose another disk")?;
    let mut worker = Worker::start(config, launch)?;
    let own =
        (0..rounds).map(|_| worker.round().map(|round| [round.preparing_seconds, round.seconds]));
    let (own, peak_resident_bytes) =
        (own.collect::<io::Result<Vec<_>>>()?, worker.peak_resident_bytes());
    drop(worker);
    let mappable = Mappable::create(&config.spill_dirs[0], data_bytes)?;
    let plain = mappable.measure([&[], &[]], rounds)?;
    let small = mappable.measure([&[Advice::Sequential], &[Advice::Random]], rounds)?;
    let huge = mappable
        .measure([&[Advice::Sequential, Advice::LinuxHugepage], &[Advice::Random]], rounds)?;
    let mut outcomes = Vec::new();
    for (phase, unit) in [Unit::BytesPerSecond, Unit::SecondsPerAccess].into_iter().enumerate() {
        let figure = |round: &[f64; 2]| {
            [data_bytes as f64 / round[0], round[1] / RANDOM_ACCESSES as f64][phase]
        };
        let seconds =
            |rounds: &[[f64; 2]]| Spread::of(rounds.iter().map(|round| round[phase])).median;
        let advised = if seconds(&small) < seconds(&huge) { &small } else { &huge };
        for (against, theirs) in [("mmap", &plain), ("madvise", advised)] {
            let figures: Vec<_> =
                own.iter().zip(theirs).map(|(own, theirs)| [own, theirs].map(figure)).collect();
            outcomes.push(Outcome {
                peak_resident_bytes,
                ..Outcome::new(name, against, unit, &figures)
            });
        }
    }
    Ok(outcomes)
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
        if config.spill_limit_bytes.is_some_and(|limit| limit < data_bytes) {
            return Err(io::Error::other(format!(
                "its {} of data are more than the spill limit: raise that, or lower --memory or --times",
                Readable(data_bytes)
            )));
        }
        let needed = data_bytes.saturating_mul(2).saturating_add(config.budget_bytes);
        check_room(&config.spill_dirs, needed, "lower --memory or --times")?;
        let disk = Baseline::create(&config.spill_dirs, data_bytes)?;
        Ok(Self { config: config.clone(), data_bytes, rounds, disk })
    }

    /// Measures the workload `name`, whose worker `launch` gives.
    pub fn run(
        &mut self,
        name: &'static str,
        access: Access,
        launch: Launch,
    ) -> io::Result<Vec<Outcome>> {
        let mut worker = Worker::start(&self.config, launch)?;
        let start_rival =
            || Worker::start(&Config { policy: Mode::Lru, ..self.config.clone() }, launch);
        let mut rival = (access == Access::Rescan).then(start_rival).transpose()?;
        let array_bytes = access.array_bytes(self.config.budget_bytes, self.data_bytes) as f64;
        let absent_bytes = (self.data_bytes - self.config.budget_bytes) as f64;
        let figure = |round: &Round| match access.unit() {
            Unit::BytesPerSecond => array_bytes / round.seconds,
            // What is read ahead of a walk brings no fault, so the rows count that cannot be in memory.
            _ if access == Access::StridedRead => {
                absent_bytes / (8 * ROW_WORDS) as f64 / round.seconds
            }
            Unit::MissesPerSecond => round.misses / round.seconds,
            _ => round.seconds / round.misses,
        };
        let has_faults = choose_backend(&self.config).is_ok_and(|backend| backend == Backend::Uffd);
        let (mut rounds, mut figures, mut bare_figures) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..self.rounds {
            let baseline = match &mut rival {
                Some(rival) => figure(&rival.round()?),
                None => self.limit(access)?,
            };
            let is_bound = has_faults && access == Access::ThreadedRead;
            let bare = is_bound.then(|| self.processors_limit()).transpose()?;
            let round = worker.round()?;
            figures.push([figure(&round), baseline]);
            bare_figures.extend(bare.map(|bare| [figure(&round), bare]));
            rounds.push(round);
        }
        let outcome = |against, figures: &[[f64; 2]]| Outcome {
            peak_resident_bytes: worker.peak_resident_bytes(),
            baseline_peak_resident_bytes: rival.as_ref().and_then(Worker::peak_resident_bytes),
            read_bytes: Some(Spread::of(rounds.iter().map(|round| round.read_bytes))),
            written_bytes: Some(Spread::of(rounds.iter().map(|round| round.written_bytes))),
            ..Outcome::new(name, against, access.unit(), figures)
        };
        let mut outcomes = vec![outcome(if rival.is_some() { "lru" } else { "disk" }, &figures)];
        outcomes.extend((!bare_figures.is_empty()).then(|| outcome("cpu", &bare_figures)));
        Ok(outcomes)
    }

    /// The misses a second that all processors could take, if each cost only a read and a bare fault.
    fn processors_limit(&mut self) -> io::Result<f64> {
        let start = processor_seconds();
        self.disk.random_rate()?;
        let read_seconds = (processor_seconds() - start) / (THREADS * THREAD_ACCESSES) as f64;
        Ok(std::thread::available_parallelism()?.get() as f64 / (read_seconds + fault_seconds()?))
    }

    /// What the disk would allow if the pager cost nothing.
    fn limit(&mut self, access: Access) -> io::Result<f64> {
        let kept_bytes = self.config.budget_bytes - access.table_bytes(self.config.budget_bytes);
        match access.unit() {
            Unit::BytesPerSecond => {
                Ok(self.disk.stream()? / (1.0 - kept_bytes as f64 / self.data_bytes as f64))
            }
            Unit::MissesPerSecond => self.disk.random_rate(),
            _ => self.disk.random_access(access == Access::RandomWrite),
        }
    }
}
