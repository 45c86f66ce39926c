//! Reads a worker's shards: for a client, for a transfer, or only to check them.

use arrow_array::RecordBatch;
use pagewell_pager::warn;
use pagewell_rpc::{Call, Limits};
use pagewell_sets::{Node, internal};

use super::Worker;
use crate::description::Verified;
use crate::error::{Error, ErrorKind, Result, cut, damaged};
use crate::ids::{ShardId, Tally};
use crate::placement::{Duty, Sent, Shard};
use crate::protocol::Order;
use crate::rows::{Scatter, numbers};

/// The budget of the node that checks shards. It is a second one, since the first may have their pages in memory.
const CHECKING_BUDGET: &str = "16M";

impl Worker {
    /// Takes in that a shard could not be read. The manager hears of it with the next report.
    fn blame(&self, shard: ShardId, cause: Error) -> Error {
        if !matches!(cause.kind(), ErrorKind::Damaged | ErrorKind::Missing | ErrorKind::Io) {
            return cause;
        }
        let mut shelf = self.shelf();
        if shelf.held.contains_key(&shard) && shelf.damaged.insert(shard) {
            warn(format_args!(
                "a shard cannot be read, and the manager is told to repair it: {cause}"
            ));
        }
        damaged(format_args!("worker {}: {cause}", self.home.id))
    }

    /// The pages go out as they are.
    pub fn read(&self, shard: ShardId, call: &mut Call) -> Result<()> {
        let blame = |cause| self.blame(shard, cause);
        let mut pages = self.node.open(&shard.to_string()).map_err(blame)?.scan();
        pages.try_for_each(|page| {
            page.map_err(blame)?.records().try_for_each(|batch| call.send(batch)).map_err(cut)
        })
    }

    fn scan(
        &self,
        node: &Node,
        shard: &Shard,
        mut visit: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let (blame, mut tally) = (|cause| self.blame(shard.id, cause), Tally::default());
        for batch in internal::whole_rows(&node.open(&shard.id.to_string()).map_err(blame)?) {
            let batch = batch.map_err(blame)?;
            tally += Tally::of(numbers(&batch).map_err(blame)?.iter().copied());
            visit(batch)?;
        }
        let wrong = || {
            blame(damaged(format_args!(
                "the shard {} has other rows than the catalog says",
                shard.id
            )))
        };
        (tally == shard.tally).then_some(()).ok_or_else(wrong)
    }

    /// Passes over the pages that are damaged.
    fn salvage(
        &self,
        shard: &Shard,
        mut visit: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let Ok(set) = self.node.open(&shard.id.to_string()) else { return Ok(()) };
        for batches in internal::each_page(&set).map(|page| page.and_then(internal::whole_batches))
        {
            match batches {
                Err(error) if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Io) => {}
                batches => batches?.into_iter().try_for_each(&mut visit)?,
            }
        }
        Ok(())
    }

    pub fn send(&self, order: &Order, limits: &Limits) -> Result<Sent> {
        let inbox = self.inbox(order.transfer.stamp);
        let take = |target, rows| inbox.as_ref().map_err(Error::clone)?.put(target, rows);
        let mut scatter = Scatter::new(
            order,
            &self.node,
            &self.credentials,
            limits.clone(),
            Some((self.home.id, &take)),
        )?;
        let mut shards = order.transfer.scans.iter().filter(|shard| shard.worker == self.home.id);
        let result = shards.try_for_each(|shard| {
            let push = |batch| scatter.push(shard.id, batch);
            match &order.transfer.duty {
                Duty::Salvage(unusable) if unusable.contains(&shard.id) => {
                    self.salvage(shard, push)
                }
                _ => self.scan(&self.node, shard, push),
            }
        });
        // Damage seldom comes alone, and the next attempt should know of all.
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damaged) {
            shards.for_each(|shard| {
                drop(self.scan(&self.node, shard, |_| limits.check().map_err(cut)))
            });
        }
        result.and_then(|()| scatter.finish())
    }

    /// Reads all its shards from the disk.
    pub fn verify(&self, limits: &Limits) -> Result<Verified> {
        let (node, mut verified) =
            (self.builder.clone().memory(CHECKING_BUDGET).start()?, Verified::default());
        let shards = Vec::from_iter(self.shelf().placed.values().copied());
        for shard in shards {
            let check = |node| self.scan(node, &shard, |_| limits.check().map_err(cut));
            // A page or a row may be too large for the small one.
            let is_large =
                |error: &Error| matches!(error.kind(), ErrorKind::Budget | ErrorKind::Invalid);
            match check(&node)
                .or_else(|error| if is_large(&error) { check(&self.node) } else { Err(error) })
            {
                Ok(()) => _ = self.shelf().damaged.remove(&shard.id),
                Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
                Err(_) => {
                    verified.damaged_shards +=
                        u64::from(self.shelf().placed.contains_key(&shard.id))
                }
            }
            (verified.shards, verified.bytes) = (verified.shards + 1, verified.bytes + shard.bytes);
        }
        Ok(verified)
    }
}
