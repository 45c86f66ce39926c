//! `pagewell node`.

use std::path::PathBuf;
use std::time::Duration;

use pagewell_cluster::internal::{ManagerSettings, WorkerSettings};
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
        Command::Manager { listen, repair_after, announce, .. } => {
            match (ManagerSettings { folder, data_dir, listen, announces: announce, repair_after })
                .run()? {}
        }
        Command::Worker { listen, advertise, memory, .. } => {
            let node = memory.as_deref().into_iter().fold(Node::builder(), NodeBuilder::memory);
            WorkerSettings { folder, data_dir, listen, advertise, node }.run()?;
            Ok(0)
        }
    }
}
