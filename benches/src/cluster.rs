//! The repair of a set with two replicas on four workers, beside its load.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use pagewell_cluster::internal::{Folder, LocalSettings, stop};
use pagewell_cluster::{Cluster, Health};
use pagewell_pager::config::Config;
use pagewell_sets::Node;
use pagewell_sets::files::LoadOptions;
use pagewell_sets::table::arrow_array::cast::AsArray;
use pagewell_sets::table::arrow_array::types::Int64Type;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::outcome::{Outcome, Unit};

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const WORKERS: usize = 4;
/// About what a row takes in a page.
const ROW_BYTES: u64 = 100;
const POLL: Duration = Duration::from_millis(5);

/// A local cluster, which goes with its folder when this is dropped.
pub struct Running(Folder, TempDir);

impl Running {
    pub fn start(settings: LocalSettings, program: &Path, config: &Config) -> Result<Self> {
        let scratch = tempfile::tempdir_in(&config.spill_dirs[0])?;
        let running = Self(Folder::at(scratch.path())?, scratch);
        settings.start(&running.0, program)?;
        Ok(running)
    }

    pub fn path(&self) -> &Path {
        self.1.path()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = stop(&self.0);
    }
}

fn write_table(path: &Path, rows: u64) -> io::Result<()> {
    let (mut file, mut random) = (BufWriter::new(File::create(path)?), fastrand::Rng::with_seed(1));
    writeln!(file, "order,customer,price,comment")?;
    for row in 0..rows {
        let comment = format!("x{:031x}{:032x}", random.u128(..) >> 4, random.u128(..));
        writeln!(file, "{row},{},{},{comment}", random.u64(..rows / 8 + 1), random.u32(..100_000))?;
    }
    file.flush()
}

/// The bytes a second of the repair, of the load and of its sending alone, and the colliding rows.
fn round(program: &Path, config: &Config, table: &Path, rows: u64) -> Result<[f64; 4]> {
    let memory = config.budget_bytes.to_string();
    let settings = LocalSettings {
        workers: Some(WORKERS),
        memory: Some(memory.clone()),
        repair_after_seconds: Some(0.0),
        ..LocalSettings::default()
    };
    let scratch = Running::start(settings, program, config)?;
    let cluster = Cluster::connect(scratch.path())?;

    let node =
        Node::builder().override_environment().memory(&memory).spill_dir(scratch.path()).start()?;
    let start = Instant::now();
    let parsed = node.temporary().load(table, &LoadOptions::new())?.set;
    let parsing = start.elapsed().as_secs_f64();
    let bytes = cluster.create("orders").partition_by("order").write(&parsed)?.bytes as f64;
    let loading = start.elapsed().as_secs_f64();
    drop((parsed, node));
    let replicated = cluster.replicate("orders").partition_by("customer").commit()?;

    // The spares of the load are deleted first.
    let victim = loop {
        let mut workers = cluster.status()?.workers;
        if workers.iter().map(|worker| worker.stored_bytes).sum::<u64>() == replicated.stored_bytes
        {
            break workers.remove(0);
        }
        std::thread::sleep(POLL);
    };
    std::thread::sleep(Duration::from_secs(1));
    let start = Instant::now();
    kill_process(Pid::from_raw(victim.pid as i32).ok_or("a worker has no pid")?, Signal::KILL)?;
    loop {
        let is_noticed = cluster.status()?.workers.iter().any(|worker| !worker.is_alive);
        let set = cluster.list()?.remove(0);
        match set.trouble {
            Some(trouble) => return Err(trouble.into()),
            None if is_noticed && set.health == Health::Whole => break,
            None => std::thread::sleep(POLL),
        }
    }
    let repairing = start.elapsed().as_secs_f64();
    fs::remove_dir_all(&victim.data_dir)?;

    let mut sum = 0;
    for batch in cluster.open("orders")?.batches()? {
        sum += batch?
            .column(0)
            .as_primitive::<Int64Type>()
            .values()
            .iter()
            .map(|&order| order as u128)
            .sum::<u128>();
    }
    if sum != u128::from(rows) * u128::from(rows - 1) / 2 {
        return Err("the set has other rows after its repair".into());
    }
    Ok([
        victim.stored_bytes as f64 / repairing,
        bytes / loading,
        bytes / (loading - parsing),
        replicated.colliding_copies as f64,
    ])
}

/// A repair counts the bytes that the worker had, and a load those of the set, once.
pub fn repair(
    name: &'static str,
    program: &Path,
    config: &Config,
    data_bytes: u64,
    rounds: usize,
) -> io::Result<Vec<Outcome>> {
    let (table, rows) =
        (tempfile::NamedTempFile::new_in(&config.spill_dirs[0])?, data_bytes / ROW_BYTES);
    write_table(table.path(), rows)?;
    let rounds = (0..rounds)
        .map(|_| round(program, config, table.path(), rows))
        .collect::<Result<Vec<_>>>()
        .map_err(io::Error::other)?;
    let outcome = |against, unit, pair: &dyn Fn(&[f64; 4]) -> [f64; 2]| {
        Outcome::new(name, against, unit, &Vec::from_iter(rounds.iter().map(pair)))
    };
    Ok(vec![
        outcome("load", Unit::BytesPerSecond, &|round| [round[0], round[1]]),
        outcome("sending", Unit::BytesPerSecond, &|round| [round[0], round[2]]),
        outcome("1/k", Unit::Rows, &|round| [round[3], rows as f64 / WORKERS as f64]),
    ])
}
