//! One change of a set: a load, a copy, a new replica, a repair or a move.
//!
//! Some shards are scanned, and each of their rows goes straight to the new shards that should hold it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::record::{Record, Shard, Unusable};
use crate::ids::{ShardId, Stamp, Tally};

#[derive(Serialize, Deserialize)]
pub struct Transfer {
    pub stamp: Stamp,
    /// The set afterwards. Its shards that are named after this transfer are the targets.
    pub to: Record,
    /// In a load there are none, and the client sends.
    pub scans: Vec<Shard>,
    pub duty: Duty,
    /// The rows that must be sent.
    due: Tally,
    /// Whether each target has one sender, which has its rows in order.
    pub is_in_order: bool,
}

/// Which rows of a scanned shard are sent.
#[derive(Serialize, Deserialize)]
pub enum Duty {
    All,
    /// Those of which it is the first usable holder, so that each row is sent once with no word between senders.
    First(Arc<Record>, Unusable),
    /// All that can still be read, of these shards too. The receivers drop what they get twice.
    Salvage(Unusable),
}

/// What senders have done.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Sent {
    /// Each row that was their duty.
    pub rows: Tally,
    /// The same, once for each target that it went to.
    pub copies: Tally,
}

/// So many rows have no usable copy.
#[derive(Debug, PartialEq, Eq)]
pub struct Shortfall(pub u64);

impl std::ops::AddAssign for Sent {
    fn add_assign(&mut self, other: Self) {
        self.rows += other.rows;
        self.copies += other.copies;
    }
}

fn stored<'a>(shards: impl IntoIterator<Item = &'a Shard>) -> Vec<Shard> {
    shards.into_iter().filter(|shard| !shard.is_empty()).copied().collect()
}

impl Transfer {
    pub fn load(stamp: Stamp, to: Record) -> Self {
        Self { stamp, due: to.tally, to, scans: Vec::new(), duty: Duty::All, is_in_order: true }
    }

    /// Makes another set of the rows of `from`, which is whole.
    pub fn copy(stamp: Stamp, from: &Record, to: Record) -> Self {
        Self { scans: stored(from.anchors()), is_in_order: false, ..Self::load(stamp, to) }
    }

    /// `to` has the layouts of `from`, and perhaps more.
    pub fn change(
        stamp: Stamp,
        from: &Arc<Record>,
        to: Record,
        unusable: &Unusable,
    ) -> Result<Self, Shortfall> {
        let is_new = |shard: &Shard| shard.id.transfer == stamp;
        let is_usable = |shard: &&Shard| !unusable.contains(&shard.id);
        let needs_all = to.layouts[1..].iter().flat_map(|layout| &layout.partitions).any(is_new);
        let (mut sources, mut due, mut orphans) = (Vec::new(), Tally::default(), Vec::new());
        for (partition, anchor) in from.anchors().iter().enumerate() {
            if needs_all
                || is_new(&to.anchors()[partition])
                || to.spares[partition].iter().any(is_new)
            {
                due += anchor.tally;
                match from.copies(0, partition).find(is_usable) {
                    Some(copy) => sources.push(copy),
                    None => orphans.push(partition),
                }
            }
        }
        if orphans.is_empty() {
            return Ok(Self { scans: stored(sources), due, ..Self::load(stamp, to) });
        }
        if from.layouts.len() == 1 {
            return Err(Shortfall(
                orphans.iter().map(|&partition| from.anchors()[partition].tally.rows).sum(),
            ));
        }
        let whole = from
            .layouts
            .iter()
            .find(|layout| layout.partitions.iter().all(|shard| is_usable(&shard)));
        for layout in &from.layouts[1..] {
            sources.extend(layout.partitions.iter().filter(is_usable));
            if whole.is_some_and(|whole| std::ptr::eq(whole, layout)) {
                break;
            }
        }
        if whole.is_none() {
            sources.extend(
                orphans.iter().flat_map(|&partition| &from.spares[partition]).filter(is_usable),
            );
        }
        let duty = Duty::First(Arc::clone(from), unusable.clone());
        Ok(Self { stamp, to, scans: stored(sources), duty, due, is_in_order: false })
    }

    /// The last resort, when all copies of a partition are damaged, but perhaps in different pages.
    pub fn salvage<'a>(
        stamp: Stamp,
        reachable: impl Iterator<Item = &'a Shard>,
        to: Record,
        unusable: &Unusable,
    ) -> Self {
        let duty = Duty::Salvage(unusable.clone());
        Self { scans: stored(reachable), duty, is_in_order: false, ..Self::load(stamp, to) }
    }

    pub fn is_target(&self, shard: &Shard) -> bool {
        shard.id.transfer == self.stamp
    }

    pub fn targets(&self) -> impl Iterator<Item = &Shard> {
        self.to.shards().filter(|shard| self.is_target(shard))
    }

    /// The rows of each target that has to keep them in order.
    pub fn spans(&self) -> BTreeMap<ShardId, Range<u64>> {
        let spans = (0..self.to.anchors().len())
            .filter_map(|partition| Some((partition, self.to.span(partition)?)));
        let copies = spans.flat_map(|(partition, span)| {
            self.to.copies(0, partition).map(move |copy| (copy.id, span.clone()))
        });
        copies.filter(|(id, _)| id.transfer == self.stamp).collect()
    }

    /// Makes `found` the targets of a row of `scanned`, which is in these partitions of the new layouts.
    ///
    /// Returns false, and nothing of use in `found`, if the row is the duty of another shard.
    #[inline]
    pub fn route<'a>(&'a self, scanned: ShardId, row: &[u32], found: &mut Vec<&'a Shard>) -> bool {
        if let Duty::First(from, unusable) = &self.duty {
            let anchor = from.anchors()[row[0] as usize].id;
            if anchor != scanned {
                from.holders(row, found);
                if found
                    .iter()
                    .find(|shard| !unusable.contains(&shard.id))
                    .is_none_or(|first| first.id != scanned)
                {
                    return false;
                }
            }
        }
        self.to.holders(row, found);
        found.retain(|shard| self.is_target(shard));
        true
    }

    /// Fails if the senders have not found all rows.
    pub fn check(&self, sent: &Sent) -> Result<(), Shortfall> {
        let is_short = sent.rows.rows < self.due.rows && !matches!(self.duty, Duty::Salvage(_));
        if is_short { Err(Shortfall(self.due.rows - sent.rows.rows)) } else { Ok(()) }
    }

    /// The set with the targets as they were `written`. Nothing unless each row is where it belongs, once.
    pub fn conclude(&self, sent: &Sent, written: &[Shard]) -> Option<Record> {
        let written: BTreeMap<_, _> = written.iter().map(|shard| (shard.id, shard)).collect();
        let (mut record, mut copies) = (self.to.clone(), Tally::default());
        for shard in record.shards_mut().filter(|shard| self.is_target(shard)) {
            *shard = **written.get(&shard.id).filter(|written| written.worker == shard.worker)?;
            copies += shard.tally;
        }
        let has_arrived =
            matches!(self.duty, Duty::Salvage(_)) || (sent.rows, sent.copies) == (self.due, copies);
        (has_arrived && record.adds_up()).then_some(record)
    }
}
