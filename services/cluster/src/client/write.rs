//! Making sets and replicas.

use std::time::{Duration, Instant};

use pagewell_rpc::Limits;
use pagewell_sets::{Kind, internal};

use super::Cluster;
use crate::description::Description;
use crate::error::Result;
use crate::ids::{ShardId, Tally};
use crate::line::Talk;
use crate::placement::Sent;
use crate::protocol::{Content, Order, ToManager, Wish};
use crate::rows::{self, Scatter};

/// A load shows the manager this often that it is moving.
const SIGN_INTERVAL: Duration = Duration::from_secs(1);

/// What a new set will be like. By default its rows are dispatched evenly and keep their order, and it survives one loss.
#[must_use]
pub struct NewSet<'a> {
    cluster: &'a Cluster,
    wish: Wish,
    progress: Box<dyn FnMut(u64) + 'a>,
}

/// What will change in a set's copies.
#[must_use]
pub struct Replication<'a> {
    cluster: &'a Cluster,
    wish: Wish,
}

impl Cluster {
    /// Begins a set. Once it is whole and durable, it replaces any that has this name.
    pub fn create(&self, name: &str) -> NewSet<'_> {
        NewSet {
            cluster: self,
            wish: Wish { name: name.to_owned(), ..Wish::default() },
            progress: Box::new(drop),
        }
    }

    /// Begins to add a replica to the set with this name, or to change how many losses it survives.
    pub fn replicate(&self, name: &str) -> Replication<'_> {
        Replication { cluster: self, wish: Wish { name: name.to_owned(), ..Wish::default() } }
    }
}

impl<'a> NewSet<'a> {
    /// Puts rows with equal values in `column` in one partition.
    ///
    /// Replicas with as many partitions, of any set, have equal keys on the same worker.
    pub fn partition_by(mut self, column: &str) -> Self {
        self.wish.column = Some(column.to_owned());
        self
    }

    /// At most 64 for each worker. With a key, the default is the power of two that gives each at least four.
    pub fn partitions(mut self, count: usize) -> Self {
        self.wish.partitions = Some(count);
        self
    }

    /// How many workers it can lose at once: at most 16, and fewer than there are.
    pub fn survive(mut self, losses: u32) -> Self {
        self.wish.losses = Some(losses);
        self
    }

    /// Keeps it whole on each worker, also on those that join later.
    pub fn broadcast(mut self) -> Self {
        self.wish.is_broadcast = true;
        self
    }

    /// Its largest pages: a power of two from 16 KiB to 64 MiB. A worker takes smaller ones if its budget needs that.
    pub fn page_bytes(mut self, bytes: usize) -> Self {
        self.wish.page_bytes = Some(bytes as u64);
        self
    }

    /// Has [`NewSet::write`] say how many records it has sent. It starts again if a worker fails.
    pub fn progress(self, report: impl FnMut(u64) + 'a) -> Self {
        Self { progress: Box::new(report), ..self }
    }

    /// Sends what a set of a node holds, straight to the workers, and commits.
    pub fn write(mut self, set: &pagewell_sets::Set) -> Result<Description> {
        let (description, mut schema) = (set.description(), Vec::new());
        internal::encode(&rows::schema_of(set)?, None, &mut schema)?;
        let (is_table, tally) =
            (description.kind == Kind::Table, Tally::of(0..description.records));
        let request = ToManager::Load(
            self.wish.clone(),
            Content { is_table, schema, tally, bytes: description.bytes },
        );
        let mut talk = self.cluster.manager()?.begin(&request, Limits::default())?;
        while let Some(order) = talk.receive()? {
            let sent = self.send(&order, set, &mut talk);
            talk.send(&Some(sent))?;
        }
        talk.finish()
    }

    fn send(
        &mut self,
        order: &Order,
        set: &pagewell_sets::Set,
        manager: &mut Talk,
    ) -> Result<Sent> {
        let (node, credentials) = (internal::node_of(set), &self.cluster.0.credentials);
        let mut scatter = Scatter::new(order, &node, credentials, Limits::default(), None)?;
        let (mut done, mut last_sign) = (0, Instant::now());
        rows::number(set, |batch| {
            if last_sign.elapsed() > SIGN_INTERVAL {
                manager.send(&None::<Result<Sent>>)?;
                last_sign = Instant::now();
            }
            done += batch.num_rows() as u64;
            scatter.push(ShardId::default(), batch).map(|()| (self.progress)(done))
        })?;
        scatter.finish()
    }

    /// Has the workers shuffle or broadcast the rows of the cluster's set `source` among themselves, and commits.
    pub fn copy(self, source: &str) -> Result<Description> {
        self.cluster.ask(&ToManager::Copy(self.wish, source.to_owned()))
    }
}

impl Replication<'_> {
    /// Adds a replica that is partitioned by `column`, unless there is one. A set has eight at most.
    pub fn partition_by(mut self, column: &str) -> Self {
        self.wish.column = Some(column.to_owned());
        self
    }

    /// See [`NewSet::partitions`].
    pub fn partitions(mut self, count: usize) -> Self {
        self.wish.partitions = Some(count);
        self
    }

    /// See [`NewSet::survive`]. By default a set survives at least the loss of all its replicas but one.
    pub fn survive(mut self, losses: u32) -> Self {
        self.wish.losses = Some(losses);
        self
    }

    /// Returns once that is durable. The set can be read meanwhile.
    pub fn commit(self) -> Result<Description> {
        self.cluster.ask(&ToManager::Replicate(self.wish))
    }
}
