//! `pagewell node`.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use pagewell_cache::internal::flags;
use pagewell_cache::internal::{DepotSettings, PlannerSettings};
use pagewell_cluster::internal::{CompanionSettings, ManagerSettings, WorkerSettings};
use pagewell_lineage::internal::{
    AgentSettings, CoordinatorSettings, MOST_COPIES, MOST_SLOTS, Sharing,
};
use pagewell_pager::processors;
use pagewell_sets::{Node, NodeBuilder};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, setsid};

use super::SCHEDULINGS;
use crate::place::ClusterFlag;
use crate::{Result, options, sql};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep the catalog, watch the workers and have sets repaired. A cluster has one
    #[command(after_help = "Example: pagewell node manager --cluster lab --data-dir /srv/manager")]
    Manager {
        #[command(flatten)]
        common: Common,
        /// Where to listen [default: the manager's address in the cluster's folder]
        #[arg(long, value_name = "HOST:PORT")]
        listen: Option<String>,
        /// How long a worker is down before its data is made again
        #[arg(long, value_name = "TIME", default_value = "5s", value_parser = options::time)]
        repair_after: Duration,
        /// A folder for the checkpoints of jobs, which this host and the workers all have at this path
        #[arg(long, value_name = "DIR")]
        checkpoint_dir: Option<PathBuf>,
        /// On how many workers a checkpoint is, in place of that [default: 2, without such a folder]
        #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=MOST_COPIES))]
        checkpoint_copies: Option<u32>,
        /// Which job of a priority gets a free slot or the next transfer: the first, or the one that has the fewest
        #[arg(long, value_name = "POLICY", default_value = "fifo", value_parser = SCHEDULINGS)]
        scheduling: String,
        /// The most bytes a second that all workers together fetch from paths and buckets, such as 200M
        #[arg(long, value_name = "SIZE", value_parser = flags::bandwidth)]
        source_bandwidth: Option<String>,
        /// The share of the time in which they do, such as 30%. Others have the rest
        #[arg(long, value_name = "SHARE", value_parser = flags::share)]
        source_share: Option<String>,
        #[arg(long, hide = true)]
        announce: bool,
    },
    /// Join the cluster, and hold a share of its sets
    #[command(
        after_help = "Example: pagewell node worker --cluster lab --data-dir /srv/worker --listen 10.0.0.2:7411"
    )]
    Worker {
        #[command(flatten)]
        common: Common,
        /// Where to listen, such as 0.0.0.0:7411
        #[arg(long, value_name = "HOST:PORT")]
        listen: String,
        /// Where the others reach it [default: there, or at the address that it calls the manager from]
        #[arg(long, value_name = "HOST:PORT")]
        advertise: Option<String>,
        /// The budget, such as 512M, 1.5G or 50% [env: PAGEWELL_MEMORY]
        #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
        memory: Option<String>,
        /// Run the jobs of those who have an owner's key. They get all rights of this process's user
        #[arg(long)]
        allow_jobs: bool,
        /// How many of them run at once [default: one for each processor]
        #[arg(long, value_name = "N", requires = "allow_jobs", value_parser = value_parser!(u32).range(1..=MOST_SLOTS))]
        job_slots: Option<u32>,
        /// The folder of its cache of paths and buckets [default: in its --data-dir]
        #[arg(long, value_name = "DIR", requires = "allow_jobs")]
        cache_dir: Option<PathBuf>,
        /// The bound of that, such as 20G, or 10% of its disk [default: as the last time, or 10% up to 32G]
        #[arg(long, value_name = "SIZE", requires = "allow_jobs", value_parser = flags::size)]
        cache_size: Option<String>,
        /// Any name. A task goes to the rack that has its blocks before any other [default: the same for all]
        #[arg(long, value_name = "NAME", requires = "allow_jobs")]
        rack: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    cluster: ClusterFlag,
    /// A folder on a disk for all that this node stores
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// Start a scheduler or an executor of SQL beside this node when a query needs it, on the same interface
    #[arg(long)]
    sql: bool,
    /// The port of that. An executor takes the next one too [default: any that are free]
    #[arg(long, value_name = "PORT", requires = "sql", value_parser = value_parser!(u16).range(1..65535))]
    sql_port: Option<u16>,
    #[arg(long, hide = true)]
    detach: bool,
}

/// With an arena for each thread, glibc would keep the freed buffers of every stream beside the budget.
#[allow(unsafe_code)]
fn share_one_arena() {
    // SAFETY: it takes no pointer, and there is no other thread yet.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
}

pub fn main(command: Command) -> Result<i32> {
    let (Command::Manager { common, .. } | Command::Worker { common, .. }) = &command;
    let (folder, data_dir) = (common.cluster.folder()?, common.data_dir.clone());
    let companion = common
        .sql
        .then(|| CompanionSettings { find: sql::find, port: common.sql_port.unwrap_or(0) });
    if common.detach {
        setsid()?;
    }
    // Each connection and each shard that is being written takes descriptors.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    share_one_arena();
    match command {
        Command::Manager {
            listen,
            repair_after,
            announce,
            checkpoint_dir,
            checkpoint_copies,
            scheduling,
            source_bandwidth,
            source_share,
            ..
        } => {
            let settings = ManagerSettings {
                folder,
                data_dir,
                listen,
                announces: announce,
                repair_after,
                companion,
            };
            let sharing = if scheduling == "fair" { Sharing::Fair } else { Sharing::Fifo };
            let coordinator =
                CoordinatorSettings { shared: checkpoint_dir, copies: checkpoint_copies, sharing };
            let planner = PlannerSettings {
                bound: flags::bound(source_bandwidth.as_deref(), source_share.as_deref())?,
                sharing,
            };
            match settings.run(|ledger| coordinator.attach(ledger, |wake| planner.attach(wake)))? {}
        }
        Command::Worker {
            listen,
            advertise,
            memory,
            allow_jobs,
            job_slots,
            cache_dir,
            cache_size,
            rack,
            ..
        } => {
            let depot = DepotSettings {
                dir: cache_dir.map(std::path::absolute).transpose()?,
                size: cache_size,
                rack: rack.unwrap_or_default(),
            };
            let node = memory.as_deref().into_iter().fold(Node::builder(), NodeBuilder::memory);
            let usual = (processors() as i64).min(MOST_SLOTS) as u32;
            let agent =
                AgentSettings { slots: if allow_jobs { job_slots.unwrap_or(usual) } else { 0 } };
            let shares_pool = allow_jobs || companion.is_some();
            WorkerSettings { folder, data_dir, listen, advertise, node, shares_pool, companion }
                .run(|station| agent.attach(station, |station| depot.attach(station)))?;
            Ok(0)
        }
    }
}
