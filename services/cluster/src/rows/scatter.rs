//! The sending side of a transfer: sorts rows by their targets, and delivers them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use arrow_array::RecordBatch;
use pagewell_rpc::Limits;
use pagewell_rpc::tls::Credentials;
use pagewell_sets::{Node, internal};

use super::gather::{Pick, gather};
use super::{numbers, partitions_of};
use crate::error::{Result, cut, damaged};
use crate::ids::{ShardId, Tally, WorkerId};
use crate::line::{Line, Talk};
use crate::placement::{Layout, Scheme, Sent};
use crate::protocol::{Order, ToWorker};

/// Rows are collected up to this share of the budget, and at most this much, so that each target gets many at once.
const GROUP_DIVISOR: usize = 32;
const MOST_GROUP_BYTES: usize = 8 << 20;

/// Takes rows for a target of the sender's own, by its index.
pub type Shortcut<'a> = (WorkerId, &'a dyn Fn(u32, RecordBatch) -> Result<()>);

pub struct Scatter<'a> {
    order: &'a Order,
    credentials: &'a Credentials,
    limits: Limits,
    shortcut: Option<Shortcut<'a>>,
    deliveries: BTreeMap<WorkerId, Talk>,
    batches: Vec<RecordBatch>,
    /// By the target's index.
    targets: Vec<(WorkerId, Vec<Pick>)>,
    waiting_bytes: usize,
    group_bytes: usize,
    sent: Sent,
}

fn partitions(layout: &Layout, batch: &RecordBatch) -> Result<Vec<u32>> {
    let count = layout.partitions.len();
    match layout.scheme {
        Scheme::Keyed { column, .. } => partitions_of(batch.column(column), count),
        Scheme::Even { rows_each } => {
            let partition = |row: &u64| {
                Some(row / rows_each)
                    .filter(|&index| index < count as u64)
                    .map(|index| index as u32)
            };
            let all: Option<_> = numbers(batch)?.iter().map(partition).collect();
            all.ok_or_else(|| damaged("a row has a number beyond the last"))
        }
    }
}

impl<'a> Scatter<'a> {
    pub fn new(
        order: &'a Order,
        node: &Node,
        credentials: &'a Credentials,
        limits: Limits,
        shortcut: Option<Shortcut<'a>>,
    ) -> Result<Self> {
        let mut targets = vec![Default::default(); order.transfer.targets().count()];
        for target in order.transfer.targets() {
            targets[target.id.index as usize] = (target.worker, Vec::new());
        }
        let schema = internal::decode_schema(&order.transfer.to.schema)?;
        let group_bytes = if internal::has_dictionary(&schema) {
            0
        } else {
            MOST_GROUP_BYTES.min(internal::budget_bytes(node) / GROUP_DIVISOR)
        };
        let (deliveries, batches, sent) = Default::default();
        Ok(Self {
            order,
            credentials,
            limits,
            shortcut,
            deliveries,
            batches,
            targets,
            waiting_bytes: 0,
            group_bytes,
            sent,
        })
    }

    /// Takes rows of the shard `scanned`.
    pub fn push(&mut self, scanned: ShardId, batch: RecordBatch) -> Result<()> {
        self.limits.check().map_err(cut)?;
        let transfer = &self.order.transfer;
        let columns = transfer
            .to
            .layouts
            .iter()
            .map(|layout| partitions(layout, &batch))
            .collect::<Result<Vec<_>>>()?;
        let (mut places, mut found, mut picked) = (vec![0; columns.len()], Vec::new(), 0);
        for (row, &number) in numbers(&batch)?.iter().enumerate() {
            places.iter_mut().zip(&columns).for_each(|(place, column)| *place = column[row]);
            if transfer.route(scanned, &places, &mut found) {
                let tally = Tally::one(number);
                self.sent.rows += tally;
                for target in &found {
                    self.targets[target.id.index as usize].1.push((self.batches.len(), row));
                    self.sent.copies += tally;
                }
                picked += found.len();
            }
        }
        if picked > 0 {
            self.waiting_bytes += internal::bytes_of(&batch) + picked * size_of::<Pick>();
            self.batches.push(batch);
        }
        if self.waiting_bytes > self.group_bytes { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let mut item = Vec::new();
        for (index, (worker, picks)) in (0_u32..).zip(&mut self.targets) {
            gather(&self.batches, &std::mem::take(picks), &mut |rows| {
                if let Some((_, take)) = self.shortcut.filter(|(own, _)| own == worker) {
                    return take(index, rows);
                }
                let delivery = match self.deliveries.entry(*worker) {
                    Entry::Occupied(entry) => entry.into_mut(),
                    Entry::Vacant(entry) => {
                        let line =
                            Line::to_worker(*worker, &self.order.addresses, self.credentials)?;
                        entry.insert(line.stream(
                            &ToWorker::Deliver(self.order.transfer.stamp),
                            self.limits.clone(),
                        )?)
                    }
                };
                internal::encode(&rows.schema(), Some(rows), &mut item)?;
                item.extend(index.to_le_bytes());
                delivery.send_bytes(&item)
            })?;
        }
        self.batches.clear();
        self.waiting_bytes = 0;
        Ok(())
    }

    /// Returns once the receivers have taken all rows.
    pub fn finish(mut self) -> Result<Sent> {
        self.flush()?;
        self.deliveries.values_mut().try_for_each(Talk::end)?;
        self.deliveries.into_values().try_for_each(Talk::finish::<()>)?;
        Ok(self.sent)
    }
}
