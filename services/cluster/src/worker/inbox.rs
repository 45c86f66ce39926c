//! The receiving side of a transfer: one thread writes all of a worker's targets.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use arrow_array::RecordBatch;
use pagewell_rpc::{Call, lock};
use pagewell_sets::internal::{self, io_error};
use pagewell_sets::table::{TableDraft, TableWriter};

use super::Worker;
use crate::error::{Error, ErrorKind, Result, cut, damaged, disconnected, error};
use crate::ids::{Stamp, Tally};
use crate::placement::{Duty, Shard, Transfer};
use crate::rows::{Seen, numbers, sort};

/// So many batches wait for the writer before the senders do.
const QUEUED_BATCHES: usize = 4;
/// The pages that are being filled take this share of the budget, unless they are as small as can be.
const OPEN_DIVISOR: usize = 16;
const LEAST_PAGE_BYTES: usize = 16 << 10;

pub struct Inbox {
    parcels: SyncSender<Parcel>,
    /// It is set before the writer stops taking parcels.
    failure: OnceLock<Error>,
}

enum Parcel {
    Rows(u32, RecordBatch),
    Commit,
    Abort,
}

/// A shard that is being written.
struct Target {
    shard: Shard,
    /// Its rows, if it keeps them in order.
    span: Option<Range<u64>>,
    /// It is begun when a row comes. If the rows have to be sorted it is temporary.
    draft: OnceCell<TableDraft>,
}

/// Counts what goes into a shard, and checks the order.
struct Filling<'a> {
    writer: TableWriter<'a>,
    tally: Tally,
    next: Option<u64>,
}

fn ended() -> Error {
    disconnected("the transfer has been called off")
}

impl Inbox {
    pub fn put(&self, target: u32, rows: RecordBatch) -> Result<()> {
        self.parcels
            .send(Parcel::Rows(target, rows))
            .map_err(|_| self.failure.get().cloned().unwrap_or_else(ended))
    }
}

impl<'a> Filling<'a> {
    fn new(draft: &'a TableDraft, first: Option<u64>) -> Self {
        Self { writer: draft.writer(), tally: Tally::default(), next: first }
    }

    fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        let rows = numbers(batch)?;
        if let Some(next) = &mut self.next {
            let start = std::mem::replace(next, *next + rows.len() as u64);
            if !rows.iter().copied().eq(start..*next) {
                return Err(damaged("rows have come out of order"));
            }
        }
        self.tally += Tally::of(rows.iter().copied());
        self.writer.push(batch)
    }
}

impl Worker {
    pub fn inbox(&self, transfer: Stamp) -> Result<Arc<Inbox>> {
        lock(&self.inboxes).get(&transfer).cloned().ok_or_else(ended)
    }

    /// Takes rows until the manager says to commit, or leaves.
    pub fn receive(&self, transfer: &Transfer, call: &mut Call) -> Result<Vec<Shard>> {
        let (parcels, queue) = sync_channel(QUEUED_BATCHES);
        let inbox = &Arc::new(Inbox { parcels, failure: OnceLock::new() });
        let write = move || {
            self.write(transfer, &queue).map_err(|cause| {
                if matches!(cause.kind(), ErrorKind::NoRoom | ErrorKind::Io) {
                    *lock(&self.refusal) = Some(Instant::now());
                }
                inbox
                    .failure
                    .get_or_init(|| {
                        error(cause.kind(), format_args!("worker {}: {cause}", self.home.id))
                    })
                    .clone()
            })
        };
        std::thread::scope(|scope| {
            let writer = std::thread::Builder::new()
                .name("pagewell-inbox".to_owned())
                .spawn_scoped(scope, write);
            let writer = writer.map_err(|cause| io_error("no thread can be started", cause))?;
            lock(&self.inboxes).insert(transfer.stamp, Arc::clone(inbox));
            let word = call.send_message(&()).and_then(|()| call.receive()).map_err(cut);
            lock(&self.inboxes).remove(&transfer.stamp);
            let _ = inbox.parcels.send(if let Ok(Some(_)) = word {
                Parcel::Commit
            } else {
                Parcel::Abort
            });
            writer.join().unwrap_or_else(|_| Err(damaged("rows have come that cannot be written")))
        })
    }

    fn write(&self, transfer: &Transfer, queue: &Receiver<Parcel>) -> Result<Vec<Shard>> {
        let (schema, mut spans) = (internal::decode_schema(&transfer.to.schema)?, transfer.spans());
        let own = transfer.targets().filter(|shard| shard.worker == self.home.id);
        let targets: BTreeMap<_, _> = own
            .map(|&shard| {
                (
                    shard.id.index,
                    Target { shard, span: spans.remove(&shard.id), draft: OnceCell::new() },
                )
            })
            .collect();
        let share = internal::budget_bytes(&self.node) / OPEN_DIVISOR / targets.len().max(1);
        let page_bytes =
            1 << share.min(transfer.to.page_bytes as usize).max(LEAST_PAGE_BYTES).ilog2();
        let begin = |shard: Option<&Shard>| {
            let new = shard.map_or_else(
                || self.node.temporary(),
                |shard| self.node.create(&shard.id.to_string()),
            );
            internal::begin_whole_table(new.page_bytes(page_bytes), Arc::clone(&schema))
        };
        let unsorted = |target: &Target| target.span.clone().filter(|_| !transfer.is_in_order);

        let (mut fillings, mut seen) = (BTreeMap::new(), BTreeMap::new());
        loop {
            let (index, mut batch) = match queue.recv() {
                Ok(Parcel::Rows(index, batch)) => (index, batch),
                Ok(Parcel::Commit) => break,
                _ => return Err(ended()),
            };
            let target =
                targets.get(&index).ok_or_else(|| damaged("rows have come for another worker"))?;
            if let Duty::Salvage(_) = transfer.duty {
                let rows = target.span.clone().unwrap_or(0..transfer.to.tally.rows);
                batch = seen.entry(index).or_insert_with(|| Seen::new(rows)).keep_new(batch)?;
            }
            if target.draft.get().is_none() {
                let is_final = unsorted(target).is_none();
                let draft = begin(is_final.then_some(&target.shard))?;
                let first = target.span.as_ref().filter(|_| is_final).map(|span| span.start);
                fillings.insert(index, Filling::new(target.draft.get_or_init(|| draft), first));
            }
            fillings.get_mut(&index).expect("it has a draft").push(&batch)?;
        }

        let tallies: BTreeMap<_, _> =
            fillings.into_iter().map(|(index, filling)| (index, filling.tally)).collect();
        let commit = |(index, target): (u32, Target)| {
            let span = unsorted(&target);
            let Some(mut draft) = target.draft.into_inner() else { return Ok(target.shard) };
            let mut tally = tallies[&index];
            if let Some(span) = span {
                let table = draft.commit()?;
                draft = begin(Some(&target.shard))?;
                let mut filling = Filling::new(&draft, Some(span.start));
                sort(table, span, &mut |batch| filling.push(&batch))?;
                tally = filling.tally;
            }
            let set = draft.commit()?;
            let (bytes, pages) = (set.description().bytes, set.description().pages);
            self.shelf().held.insert(target.shard.id, bytes);
            Ok(Shard { tally, bytes, pages, ..target.shard })
        };
        let written = targets.into_iter().map(commit).collect::<Result<_>>()?;
        self.home.check().map(|()| written)
    }
}
