//! Clusters of real processes. They use no backend, so this runs once.

macro_rules! require_sql {
    () => {
        require!(pagewell("sql --version").finish().status.success(), "pagewell-sql in PATH")
    };
}

mod cache;
mod commands;
mod failures;
mod jobs;
mod keys;
mod library;
mod manual;
mod network;
mod sql;

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use pagewell_cluster::sets::{self, Node};
use pagewell_cluster::{Cluster, Description, Health, WorkerStatus};
use tempfile::TempDir;

use crate::product::harness::{Ended, Job, folder, pagewell};

/// A local cluster in `c` of a folder of its own, which commands run in.
struct Local(TempDir);

fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(120), "timed out before {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Its rows are in no order of any column, and every tenth is there twice.
fn table(rows: u64) -> String {
    let (mut text, mut random) = ("id,customer,note\n".to_owned(), fastrand::Rng::with_seed(rows));
    for row in 0..rows {
        let line =
            format!("{},c{},n{:050}\n", random.u32(..), random.u64(..=rows / 4), random.u128(..));
        (0..=u64::from(row % 10 == 0)).for_each(|_| text.write_str(&line).unwrap());
    }
    text
}

fn sorted(text: &str) -> Vec<&str> {
    let mut lines: Vec<_> = text.lines().collect();
    lines.sort();
    lines
}

fn signal(worker: &WorkerStatus, signal: i32) {
    assert_eq!(unsafe { libc::kill(worker.pid as i32, signal) }, 0);
}

fn files_in(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut files: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().map(|file| file.unwrap().path()).collect();
    files.sort();
    files
}

fn shard_files(worker: &WorkerStatus) -> Vec<PathBuf> {
    files_in(Path::new(&worker.data_dir).join("shards/sets/data"))
}

fn kill(pid: u32) {
    assert_eq!(unsafe { libc::kill(pid as i32, libc::SIGKILL) }, 0);
    let is_gone = || {
        fs::read_dir(format!("/proc/{pid}/task")).map_or(true, |tasks| tasks.count() <= 1)
            && fs::read_link(format!("/proc/{pid}/fd/0")).is_err()
    };
    until("the process has ended", is_gone);
}

fn wipe(worker: &WorkerStatus) {
    kill(worker.pid);
    // What it has started may still be making files there.
    until("its folder is gone", || fs::remove_dir_all(&worker.data_dir).is_ok());
}

impl Local {
    fn start(workers: usize) -> Self {
        Self::with(&format!("--workers {workers} --repair-after 0.5"))
    }

    fn with(flags: &str) -> Self {
        let local = Self(folder());
        local.run(&format!("cluster start --memory 32M {flags}")).said(0, "is ready");
        local
    }

    /// What an earlier release has stored.
    fn unpack(fixture: &str) -> Self {
        let (local, archive) =
            (Self(folder()), format!("{}/fixtures/{fixture}.tar.gz", env!("CARGO_MANIFEST_DIR")));
        Job::new(Path::new("tar"))
            .args(["--no-same-owner", "-xzf", &archive, "-C"])
            .args([local.0.path()])
            .finish()
            .quietly();
        local
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn job(&self, arguments: &str) -> Job {
        let mut job = pagewell(arguments)
            .env("PAGEWELL_CLUSTER", "c")
            .env("PAGEWELL_HOME", self.path("home"));
        job.command.current_dir(self.0.path());
        job
    }

    fn run(&self, arguments: &str) -> Ended {
        self.job(arguments).finish()
    }

    fn connect(&self) -> Cluster {
        Cluster::connect(self.path("c")).unwrap()
    }

    fn workers(&self) -> Vec<WorkerStatus> {
        self.connect()
            .status()
            .unwrap()
            .workers
            .into_iter()
            .filter(|worker| worker.is_alive)
            .collect()
    }

    /// Loads a new table as `t`, and returns it.
    fn load(&self, rows: u64, flags: &str) -> String {
        let text = table(rows);
        fs::write(self.path("t.csv"), &text).unwrap();
        self.run(&format!("set load t t.csv {flags}")).said(0, "loaded");
        text
    }

    fn parse(&self, text: &str) -> sets::Set {
        let node = Node::builder()
            .override_environment()
            .memory("32M")
            .spill_dir(self.0.path())
            .start()
            .unwrap();
        node.temporary().load_from(text.as_bytes(), &Default::default()).unwrap().set
    }

    fn cat(&self) -> String {
        self.run("set cat t").quietly().stdout
    }

    fn describe(&self) -> Description {
        self.connect().open("t").unwrap().description().clone()
    }

    /// Waits until so many workers are up, all sets are whole, and the disks hold nothing else.
    fn settle(&self, workers: usize) {
        let cluster = self.connect();
        until("the cluster has settled", || {
            let (status, sets) = (cluster.status().unwrap(), cluster.list().unwrap());
            let alive = || status.workers.iter().filter(|worker| worker.is_alive);
            alive().count() == workers
                && status.transfers == 0
                && sets.iter().all(|set| set.health == Health::Whole)
                && alive().all(|worker| {
                    (sets.is_empty() || worker.shards > 0)
                        && shard_files(worker).len() as u64 == worker.shards
                })
                && alive().map(|worker| worker.stored_bytes).sum::<u64>()
                    == sets.iter().map(|set| set.stored_bytes).sum::<u64>()
        });
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        if std::thread::panicking() {
            files_in(self.path("c/logs")).iter().for_each(|log| {
                eprintln!("{log:?}:\n{}", fs::read_to_string(log).unwrap_or_default())
            });
        }
        let _ = self.job("cluster stop").command.output();
    }
}
