//! The workloads of sets and their services. Every result is checked against the baseline's.

mod input;
mod ours;
mod peers;
mod plain;
mod redis;

use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use pagewell_pager::config::Config;
use pagewell_pager::{Mode, warn};
use pagewell_sets::Node;
use serde::{Deserialize, Serialize};

use crate::disk::Baseline;
use crate::outcome::{Outcome, Spread, Unit};
use crate::process::{configure, peak_resident_bytes};
use crate::workload::{Keys, Serving};

/// An aggregation that fits has a group for so many bytes of the budget, and this many rows for each.
const GROUP_BYTES: u64 = 256;
const GROUP_ROWS: u64 = 8;
const FEW_GROUPS: u64 = 1000;
/// A shuffle gets at least this much for each partition, and DuckDB this much.
const PARTITION_BYTES: u64 = 64 << 10;
const LEAST_DUCKDB_BYTES: u64 = 128 << 20;

#[derive(Clone, Copy)]
struct Sizes {
    rows: u64,
    groups: u64,
}

/// What a worker has measured.
#[derive(Serialize, Deserialize)]
struct Report {
    seconds: Vec<f64>,
    digest: u64,
    peak_resident_bytes: u64,
    read_bytes: u64,
    written_bytes: u64,
}

/// A line of the results: its name, its baseline, its unit, and the two figures.
type Line = (&'static str, &'static str, Unit, [f64; 2]);

/// One workload's rounds.
struct Series<'a> {
    serving: Serving,
    name: &'static str,
    config: Config,
    data_bytes: u64,
    worker: &'a dyn Fn(u64, &Path) -> Command,
    folder: tempfile::TempDir,
    disk: Option<Baseline>,
}

impl Sizes {
    fn of(budget_bytes: u64, has_few_groups: bool) -> Self {
        let groups = budget_bytes / GROUP_BYTES;
        Self { rows: groups * GROUP_ROWS, groups: if has_few_groups { FEW_GROUPS } else { groups } }
    }
}

impl Serving {
    /// The worker's side: one round, with the sets in `home`.
    pub fn serve(
        self,
        home: &Path,
        budget_bytes: u64,
        data_bytes: u64,
        mut out: impl Write,
    ) -> io::Result<()> {
        let (node, mut seconds) = (
            Node::builder().override_environment().home(home).start().map_err(io::Error::other)?,
            Vec::new(),
        );
        let digest = ours::run(self, &node, budget_bytes, data_bytes, &mut seconds)
            .map_err(io::Error::other)?;
        let traffic = node.stats().map_err(io::Error::other)?.traffic;
        let peak = peak_resident_bytes()?;
        let report = Report {
            seconds,
            digest,
            peak_resident_bytes: peak.unwrap_or(0),
            read_bytes: traffic.read_bytes,
            written_bytes: traffic.written_bytes,
        };
        writeln!(out, "{}", serde_json::to_string(&report)?)
    }

    /// `worker` is the command that calls [`Serving::serve`] with a budget and a home.
    pub fn measure(
        self,
        name: &'static str,
        config: &Config,
        data_bytes: u64,
        rounds: usize,
        worker: &dyn Fn(u64, &Path) -> Command,
    ) -> io::Result<Vec<Outcome>> {
        let (least_bytes, module) = match self {
            Self::Shuffle(partitions) => (partitions as u64 * PARTITION_BYTES, None),
            Self::Group | Self::Join => (LEAST_DUCKDB_BYTES, Some("duckdb")),
            Self::KMeans => (peers::LEAST_SPARK_BYTES, Some("pyspark")),
            _ => (0, None),
        };
        if let Some(module) = module.filter(|module| !peers::has(module)) {
            warn(format_args!("{name} is left out, since python3 lacks {module}"));
            return Ok(Vec::new());
        }
        let config = Config {
            budget_bytes: config.budget_bytes.max(least_bytes),
            stats: None,
            ..config.clone()
        };
        let folder =
            tempfile::Builder::new().prefix("pagewell-bench.").tempdir_in(&config.spill_dirs[0])?;
        let disk = (self == Self::Scan)
            .then(|| Baseline::create(&config.spill_dirs[..1], data_bytes))
            .transpose()?;
        let mut series = Series { serving: self, name, config, data_bytes, worker, folder, disk };
        let rounds = (0..rounds).map(|_| series.round()).collect::<io::Result<Vec<_>>>()?;
        let spread = |figure: fn(&Report) -> u64| {
            Spread::of(rounds.iter().map(|(report, _)| figure(report) as f64))
        };
        let outcome = |(index, &(name, against, unit, _)): (usize, &Line)| Outcome {
            peak_resident_bytes: Some(spread(|report| report.peak_resident_bytes).most as u64),
            read_bytes: Some(spread(|report| report.read_bytes)),
            written_bytes: Some(spread(|report| report.written_bytes)),
            ..Outcome::new(
                name,
                against,
                unit,
                &rounds.iter().map(|(_, lines)| lines[index].3).collect::<Vec<_>>(),
            )
        };
        Ok(rounds[0].1.iter().enumerate().map(outcome).collect())
    }
}

impl Series<'_> {
    fn ours(&self, policy: Mode) -> io::Result<Report> {
        let (home, config) =
            (tempfile::tempdir_in(&self.folder)?, Config { policy, ..self.config.clone() });
        let mut command = (self.worker)(config.budget_bytes, home.path());
        configure(&mut command, &config).map_err(io::Error::other)?;
        let output = command.env_remove("PAGEWELL_DATA_DIR").stderr(Stdio::inherit()).output()?;
        serde_json::from_slice(&output.stdout)
            .map_err(|_| io::Error::other("its worker has failed"))
    }

    fn round(&mut self) -> io::Result<(Report, Vec<Line>)> {
        let (report, name, folder) =
            (self.ours(self.config.policy)?, self.name, self.folder.path());
        let (budget_bytes, data_bytes) = (self.config.budget_bytes, self.data_bytes);
        let beside = |against, (seconds, digest): (f64, u64)| match digest == report.digest {
            true => Ok((name, against, Unit::Seconds, [report.seconds[0], seconds])),
            false => Err(io::Error::other(format!("{name} and {against} have different results"))),
        };
        let lines = match self.serving {
            Serving::Scan => {
                let (disk, bytes) =
                    (self.disk.as_mut().expect("it has been made"), data_bytes as f64);
                // What the budget holds need not be read.
                let (writing, reading) =
                    (disk.stream_out()?, disk.stream()? * bytes / (bytes - budget_bytes as f64));
                beside("arithmetic", (0.0, expected_sum(data_bytes)))?;
                let scanned = ours::SCANS as f64 * bytes;
                let whole =
                    [report.seconds[0] + report.seconds[1], bytes / writing + scanned / reading]
                        .map(|seconds| (bytes + scanned) / seconds);
                vec![
                    (name, "disk", Unit::BytesPerSecond, whole),
                    (name, "writing", Unit::BytesPerSecond, [bytes / report.seconds[0], writing]),
                    (name, "reading", Unit::BytesPerSecond, [scanned / report.seconds[1], reading]),
                ]
            }
            Serving::Shuffle(partitions) => vec![beside(
                "files",
                plain::shuffle(&self.config.spill_dirs, partitions, budget_bytes, data_bytes)?,
            )?],
            Serving::Count(keys, has_few_groups) => {
                let sizes = Sizes::of(budget_bytes, has_few_groups);
                let mut lines = vec![beside("hashmap", plain::count(keys, sizes))?];
                match (keys == Keys::Words).then(|| redis::count(folder, sizes)) {
                    Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => {
                        warn(format_args!(
                            "Redis is left out, since {:?} is not installed",
                            redis::PROGRAM
                        ))
                    }
                    Some(figures) => lines.push(beside("redis", figures?)?),
                    None => {}
                }
                lines
            }
            Serving::Group | Serving::Join => vec![beside(
                "duckdb",
                peers::duckdb(self.serving, folder, budget_bytes, data_bytes)?,
            )?],
            Serving::KMeans => {
                vec![beside("spark", peers::spark(folder, budget_bytes, data_bytes)?)?]
            }
            Serving::Mixed => {
                let other = self.ours(Mode::Lru)?;
                let traffic = [&report, &other]
                    .map(|report| (report.read_bytes + report.written_bytes) as f64);
                vec![
                    beside("lru", (other.seconds[0], other.digest))?,
                    (name, "its I/O", Unit::Bytes, traffic),
                ]
            }
        };
        Ok((report, lines))
    }
}

fn expected_sum(data_bytes: u64) -> u64 {
    let mut record = [0; input::POINT_BYTES];
    let sums = (0..data_bytes / input::POINT_BYTES as u64).map(|index| {
        input::fill(index, &mut record);
        input::sum(&record)
    });
    sums.fold(0, u64::wrapping_add).wrapping_mul(ours::SCANS as u64)
}
