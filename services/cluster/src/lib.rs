//! Sets across workers, whose replicas are each partitioned differently and repair each other.
//!
//! Start a cluster with `pagewell cluster start --cluster DIR --workers 4`. Then:
//!
//! ```no_run
//! # fn main() -> pagewell_cluster::Result<()> {
//! use pagewell_cluster::{Cluster, sets};
//!
//! let cluster = Cluster::connect("DIR")?;
//! let file = sets::Node::embedded()?.temporary().load("orders.csv", &Default::default())?;
//! cluster.create("orders").partition_by("order").write(&file.set)?; // durable on return
//! cluster.replicate("orders").partition_by("customer").commit()?;
//!
//! let replica = cluster.open("orders")?.best_replica("customer");
//! for partition in 0..replica.description().partitions {
//!     for batch in replica.batches(partition)? {
//!         println!("{} orders of the customers in partition {partition}", batch?.num_rows());
//!     }
//! }
//! # Ok(()) }
//! ```
#![forbid(unsafe_code)]

mod catalog;
mod client;
mod description;
mod disk;
mod error;
mod folder;
mod gate;
mod home;
mod ids;
mod line;
mod local;
mod manager;
mod placement;
mod protocol;
mod rows;
mod worker;

pub use client::{Batches, Cluster, NewSet, Replica, Replication, Set};
pub use description::{Description, Health, ReplicaDescription, Status, Verified, WorkerStatus};
pub use pagewell_sets as sets;
pub use pagewell_sets::{Error, ErrorKind, Result};

/// What the program `pagewell` needs. It is no part of the public API, and changes without notice.
#[doc(hidden)]
pub mod internal {
    use pagewell_rpc::tls::Fingerprint;

    pub use crate::folder::{Folder, Key};
    pub use crate::gate::Role;
    pub use crate::local::{LocalSettings, stop};
    pub use crate::manager::ManagerSettings;
    use crate::protocol::ToManager;
    pub use crate::rows::column_of;
    pub use crate::worker::WorkerSettings;
    use crate::{Cluster, Result};

    /// `key` is a name in `folder`, or a fingerprint.
    pub fn revoke(folder: &Folder, key: &str) -> Result<()> {
        let named = folder.key(key).map(|key| key.fingerprint);
        let key = named.or_else(|error| Fingerprint::parse(key).ok_or(error))?;
        Cluster::connect(folder.path())?.ask(&ToManager::Revoke(key))
    }

    pub fn revoked(cluster: &Cluster) -> Result<Vec<Fingerprint>> {
        cluster.ask(&ToManager::Revoked)
    }
}
