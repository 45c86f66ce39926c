//! `pagewell cluster`.

mod key;
pub mod node;

use std::time::Duration;

use clap::value_parser;
use pagewell_cache::internal::flags;
use pagewell_cluster::internal::{LocalSettings, stop};
use pagewell_cluster::{Cluster, Health, Status, WorkerStatus};
use pagewell_lineage::internal::{self as lineage, MOST_COPIES, MOST_SLOTS};
use pagewell_observe::plain;
use pagewell_pager::config::{Readable, Setting, Settings};
use pagewell_pager::warn;
use serde_json::json;

use crate::place::ClusterFlag;
use crate::report::{self, Bar, count};
use crate::{Result, options};

const SCHEDULINGS: [&str; 2] = ["fifo", "fair"];
/// How often `verify` asks whether the repairs are done.
const POLL: Duration = Duration::from_millis(100);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start a manager and workers on this host, or those of them that are not running. It returns when they are ready
    #[command(after_help = "Example: pagewell cluster start --cluster demo --workers 4")]
    Start {
        #[command(flatten)]
        cluster: ClusterFlag,
        /// At least so many workers run afterwards [default: those that the folder holds]
        #[arg(long, value_name = "N")]
        workers: Option<usize>,
        /// The budget of each worker that is started [default: as the last time, or 256M]
        #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
        memory: Option<String>,
        /// How long a worker is down before its data is made again [default: as the last time, or 5s]
        #[arg(long, value_name = "TIME", value_parser = options::time)]
        repair_after: Option<Duration>,
        /// On how many workers the checkpoints of jobs are, or 0 for the cluster's folder [default: as the last time, or 0]
        #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=MOST_COPIES))]
        checkpoint_copies: Option<u32>,
        /// How many tasks of jobs each worker runs at once [default: as the last time, or one for each processor]
        #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=MOST_SLOTS))]
        job_slots: Option<u32>,
        /// Which job of a priority gets a free slot or the next transfer: the first, or the one that has the fewest [default: as the last time, or fifo]
        #[arg(long, value_name = "POLICY", value_parser = SCHEDULINGS)]
        scheduling: Option<String>,
        /// The bound of each worker's cache of paths and buckets [default: as the last time, or 10% of the disk up to 32G]
        #[arg(long, value_name = "SIZE", value_parser = flags::size)]
        cache_size: Option<String>,
        /// The most bytes a second that all workers together fetch from those, or 0 for no bound [default: as the last time, or 0]
        #[arg(long, value_name = "SIZE", value_parser = flags::bandwidth)]
        source_bandwidth: Option<String>,
        /// The share of the time in which they do. Others have the rest [default: as the last time, or 100%]
        #[arg(long, value_name = "SHARE", value_parser = flags::share)]
        source_share: Option<String>,
    },
    /// Show the workers, and whether sets lack copies
    #[command(after_help = "Example: pagewell cluster status --cluster demo")]
    Status {
        #[command(flatten)]
        cluster: ClusterFlag,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// End what `cluster start` has started. The sets stay in the folder
    #[command(after_help = "Example: pagewell cluster stop --cluster demo")]
    Stop(ClusterFlag),
    /// Make the folder and the keys of a cluster on real hosts, whose nodes `pagewell node` runs
    #[command(after_help = "Example: pagewell cluster init --cluster lab --manager 10.0.0.1:7410")]
    Init {
        #[command(flatten)]
        cluster: ClusterFlag,
        /// Where workers and users will reach the manager
        #[arg(long, value_name = "HOST:PORT")]
        manager: String,
    },
    /// Add, list and revoke keys
    #[command(subcommand, after_help = "Example: pagewell cluster key list --cluster lab")]
    Key(key::Command),
    /// Move all data off a worker, which then ends
    #[command(after_help = "Example: pagewell cluster drain 3fa85f645717 --cluster demo")]
    Drain {
        /// Its id, as `cluster status` shows it
        worker: String,
        #[command(flatten)]
        cluster: ClusterFlag,
    },
    /// Read all pages from the workers' disks, and repair what is damaged
    #[command(after_help = "Example: pagewell cluster verify --cluster demo")]
    Verify {
        #[command(flatten)]
        cluster: ClusterFlag,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

fn show(status: &Status, json: bool) -> Result<()> {
    let object = |worker: &WorkerStatus| {
        json!({
            "id": worker.id, "pid": worker.pid, "data_dir": worker.data_dir, "alive": worker.is_alive,
            "draining": worker.is_draining, "host": worker.host, "address": worker.address,
            "shards": worker.shards, "stored_bytes": worker.stored_bytes,
            "budget_bytes": worker.budget_bytes, "resident_bytes": worker.resident_bytes,
            "read_bytes": worker.traffic.read_bytes, "written_bytes": worker.traffic.written_bytes,
        })
    };
    let object = json!({
        "manager": {"pid": status.manager_pid, "ready": status.is_ready},
        "workers": status.workers.iter().map(object).collect::<Vec<_>>(),
        "sets": status.sets, "degraded_sets": status.degraded_sets, "lost_sets": status.lost_sets, "transfers": status.transfers,
    });
    let row = |[id, state, address, pid, stored, memory, folder]: [&str; 7]| {
        format!("{id:<13} {state:<9} {address:<21} {pid:>7} {stored:>10} {memory:>10}  {folder}")
    };
    let worker = |worker: &WorkerStatus| {
        let state = match (worker.is_alive, worker.is_draining) {
            (false, _) => "down",
            (true, true) => "draining",
            (true, false) => "up",
        };
        let [stored, memory] = [worker.stored_bytes, worker.resident_bytes]
            .map(|bytes| if worker.is_alive { Readable(bytes).to_string() } else { String::new() });
        row([
            &worker.id,
            state,
            &plain(&worker.address),
            &worker.pid.to_string(),
            &stored,
            &memory,
            &plain(&worker.data_dir),
        ])
    };
    let summary = match status.is_ready {
        true => format!(
            "{}, {} short of copies, {} lost; {} under way; the manager is process {}",
            count(status.sets, "set"),
            status.degraded_sets - status.lost_sets.min(status.degraded_sets),
            status.lost_sets,
            count(status.transfers, "transfer"),
            status.manager_pid
        ),
        false => "The manager is waiting for workers".to_owned(),
    };
    let heading = row(["worker", "state", "address", "pid", "stored", "memory", "folder"]);
    Ok(report::print(
        json,
        object,
        [heading].into_iter().chain(status.workers.iter().map(worker)).chain([summary]),
    )?)
}

fn verify(cluster: &Cluster, json: bool) -> Result<i32> {
    let bar = Bar::new("Reading");
    let verified = cluster.verify()?;
    bar.show("Repairing", 0, None);
    let mut sets = cluster.list()?;
    while sets.iter().any(|set| set.health == Health::Repairing) {
        std::thread::sleep(POLL);
        sets = cluster.list()?;
    }
    let (checkpoints, damaged_checkpoints) = lineage::verify(cluster)?;
    drop(bar);
    sets.retain(|set| set.health != Health::Whole);
    let unrepaired: Vec<_> = sets.iter().map(|set| &set.name).collect();
    let object = json!({"shards": verified.shards, "bytes": verified.bytes, "damaged_shards": verified.damaged_shards, "unrepaired_sets": unrepaired, "checkpoints": checkpoints, "damaged_checkpoints": damaged_checkpoints});
    let end = if verified.damaged_shards > 0 && sets.is_empty() { ", and repaired" } else { "" };
    let line = format!(
        "{} in {} read; {} damaged{end}",
        Readable(verified.bytes),
        count(verified.shards, "shard"),
        verified.damaged_shards
    );
    let more = (checkpoints > 0).then(|| {
        format!("{} read; {damaged_checkpoints} damaged", count(checkpoints, "checkpoint"))
    });
    report::print(json, object, [line].into_iter().chain(more))?;
    let mut lost = if damaged_checkpoints > 0 { lineage::outputs(cluster)? } else { Vec::new() };
    lost.retain(|set| set.state == pagewell_lineage::State::Lost);
    lost.iter().for_each(|set| {
        warn(format_args!("{:?} cannot be made again: see `pagewell job lineage`", set.name))
    });
    sets.iter().for_each(|set| {
        warn(format_args!(
            "{:?} is not repaired: {}",
            set.name,
            plain(set.trouble.as_deref().unwrap_or_default())
        ))
    });
    Ok((!sets.is_empty() || !lost.is_empty()).into())
}

pub fn main(command: Command) -> Result<i32> {
    match command {
        Command::Start {
            cluster,
            workers,
            memory,
            repair_after,
            checkpoint_copies,
            job_slots,
            scheduling,
            cache_size,
            source_bandwidth,
            source_share,
        } => {
            if let Some(size) = &memory {
                let mut settings = Settings::default();
                settings.set(Setting::Memory, size.as_ref(), "--memory")?;
                settings.resolve()?;
            }
            let (folder, bar) = (cluster.folder()?, Bar::new("Starting"));
            let settings = LocalSettings {
                workers,
                memory,
                repair_after_seconds: repair_after.map(|time| time.as_secs_f64()),
                checkpoint_copies,
                job_slots,
                scheduling,
                cache_size,
                source_bandwidth,
                source_share,
            };
            let status = settings.start(&folder, &std::env::current_exe()?)?;
            drop(bar);
            let alive = status.workers.iter().filter(|worker| worker.is_alive).count();
            let advice = if workers.is_some_and(|asked| asked < alive) {
                ": take one away with `pagewell cluster drain`"
            } else if workers.is_none() && alive < status.workers.len() {
                ": --workers N starts new ones for those that are gone"
            } else {
                ""
            };
            warn(format_args!(
                "the cluster of {:?} is ready, with {}{advice}",
                folder.path(),
                count(alive as u64, "worker")
            ));
        }
        Command::Status { cluster, json } => show(&cluster.connect()?.status()?, json)?,
        Command::Stop(cluster) => {
            if stop(&cluster.folder()?)? == 0 {
                warn(format_args!("the cluster was not running"));
            }
        }
        Command::Init { cluster, manager } => cluster.folder()?.init(&manager)?,
        Command::Key(command) => key::main(command)?,
        Command::Drain { worker, cluster } => {
            let (cluster, _bar) = (cluster.connect()?, Bar::new("Draining"));
            cluster.drain(&worker)?;
        }
        Command::Verify { cluster, json } => return verify(&cluster.connect()?, json),
    }
    Ok(0)
}
