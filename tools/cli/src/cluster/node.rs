//! `pagewell node`.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use pagewell_cluster::internal::{ManagerSettings, WorkerSettings};
use pagewell_lineage::internal::{AgentSettings, CoordinatorSettings, MOST_COPIES, MOST_SLOTS};
use pagewell_pager::processors;
use pagewell_sets::{Node, NodeBuilder};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, setsid};

use super::{ClusterFlag, seconds};
use crate::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep the catalog, watch the workers and have sets repaired. A cluster has one
    Manager {
        #[command(flatten)]
        common: Common,
        /// Where to listen [default: the manager's address in the cluster's folder]
        #[arg(long, value_name = "HOST:PORT")]
        listen: Option<String>,
        /// How long a worker is down before its data is made again
        #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = seconds)]
        repair_after: Duration,
        /// A folder for the checkpoints of jobs, which this host and the workers all have at this path
        #[arg(long, value_name = "DIR")]
        checkpoint_dir: Option<PathBuf>,
        /// On how many workers a checkpoint is, in place of that [default: 2, without such a folder]
        #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=MOST_COPIES))]
        checkpoint_copies: Option<u32>,
        #[arg(long, hide = true)]
        announce: bool,
    },
    /// Join the cluster, and hold a share of its sets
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
    },
}

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    cluster: ClusterFlag,
    /// A folder on a disk for all that this node stores
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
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
            ..
        } => {
            let settings =
                ManagerSettings { folder, data_dir, listen, announces: announce, repair_after };
            let coordinator =
                CoordinatorSettings { shared: checkpoint_dir, copies: checkpoint_copies };
            match settings.run(|ledger| coordinator.attach(ledger))? {}
        }
        Command::Worker { listen, advertise, memory, allow_jobs, job_slots, .. } => {
            let node = memory.as_deref().into_iter().fold(Node::builder(), NodeBuilder::memory);
            let usual = (processors() as i64).min(MOST_SLOTS) as u32;
            let agent =
                AgentSettings { slots: if allow_jobs { job_slots.unwrap_or(usual) } else { 0 } };
            WorkerSettings { folder, data_dir, listen, advertise, node, shares_pool: allow_jobs }
                .run(|station| agent.attach(station))?;
            Ok(0)
        }
    }
}
