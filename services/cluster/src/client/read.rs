//! Reads rows straight from the workers, and goes on in another copy when one fails.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::RecordBatch;
use pagewell_rpc::{Limits, lock};
use pagewell_sets::internal;

use super::Set;
use crate::error::{Error, ErrorKind, Result, damaged, disconnected};
use crate::ids::{Tally, WorkerId};
use crate::line::{Line, Talk};
use crate::placement::Shard;
use crate::protocol::ToWorker;
use crate::rows::{Seen, numbers, unfit};

/// While it waits, it asks the manager this often.
const POLL: Duration = Duration::from_millis(100);
/// It gives up when it has got nowhere for this long, though no repair is under way.
const PATIENCE: Duration = Duration::from_secs(20);

/// The rows of a set or of a partition. If it ends without an error, each has come exactly once.
pub struct Batches {
    /// As it was last seen.
    set: Set,
    layout: usize,
    /// Those that are left of it.
    partitions: Range<usize>,
    /// Whether another layout will do.
    is_whole_set: bool,
    reading: Option<(Shard, Talk)>,
    /// What has failed since the last pause.
    failed: Vec<Shard>,
    /// Since when it has got nowhere, and why.
    stall: Option<(Instant, Error)>,
    seen: Seen,
    tally: Tally,
    /// It is taken at the end.
    due: Option<Tally>,
}

impl Batches {
    pub(super) fn new(set: Set, only: Option<(usize, usize)>) -> Result<Self> {
        let record = &set.0.view.record;
        let (layout, partitions, due) = match only {
            Some((layout, partition)) => (
                layout,
                partition..partition + 1,
                record.layouts[layout].partitions[partition].tally,
            ),
            None => (0, 0..record.anchors().len(), record.tally),
        };
        let span = only.filter(|_| layout == 0).and_then(|(_, partition)| record.span(partition));
        let (seen, is_whole_set) =
            (Seen::new(span.unwrap_or(0..record.tally.rows)), only.is_none());
        let (reading, failed, stall, tally) = Default::default();
        let mut batches = Self {
            set,
            layout,
            partitions,
            is_whole_set,
            reading,
            failed,
            stall,
            seen,
            tally,
            due: Some(due),
        };
        batches.find_way().map(|()| batches)
    }

    fn copy_of(&self, layout: usize, partition: usize) -> Option<&Shard> {
        let view = &self.set.0.view;
        view.record
            .copies(layout, partition)
            .find(|copy| !view.unusable.contains(&copy.id) && !self.failed.contains(copy))
    }

    /// Returns whether all that is left has a copy, if need be in another layout.
    fn choose_layout(&mut self, may_lose_order: bool) -> bool {
        let record = &self.set.0.view.record;
        let is_readable = |(layout, partitions): &(usize, Range<usize>)| {
            partitions.clone().all(|partition| self.copy_of(*layout, partition).is_some())
        };
        let may_switch = self.is_whole_set && (may_lose_order || record.span(0).is_none());
        let others = record
            .layouts
            .iter()
            .enumerate()
            .filter(|_| may_switch)
            .map(|(index, layout)| (index, 0..layout.partitions.len()));
        let found =
            [(self.layout, self.partitions.clone())].into_iter().chain(others).find(is_readable);
        found.map(|way| (self.layout, self.partitions) = way).is_some()
    }

    /// Waits until there is a way to all rows that are left.
    fn find_way(&mut self) -> Result<()> {
        let mut is_being_repaired = false;
        while !self.choose_layout(false) {
            if is_being_repaired {
                self.stall = None;
            }
            let opened = Arc::clone(&self.set.0);
            let (name, born) = (&opened.view.record.name, opened.view.record.born);
            let mut setback = None;
            match opened.cluster.open_born(name, Some(born)) {
                Ok(set) => {
                    let view = &set.0.view;
                    is_being_repaired = view.is_current;
                    setback = view.setback.clone().filter(|_| !view.unusable.is_empty());
                    if !view.is_current {
                        self.note(disconnected(format_args!("the set {name:?} was replaced or removed, and a copy of it has failed since")));
                    }
                    self.set = set;
                }
                Err(error) if error.kind() == ErrorKind::Disconnected => {
                    is_being_repaired = false;
                    self.note(error);
                }
                Err(error) => return Err(error),
            }
            let stall = self.stall.as_ref().filter(|(since, _)| since.elapsed() > PATIENCE);
            if let Some(error) = setback.or(stall.map(|(_, error)| error.clone())) {
                return self.choose_layout(true).then_some(()).ok_or(error);
            }
            // What has failed gets another chance, so only what the manager knows of can be in the way next.
            std::thread::sleep(POLL);
            self.failed.clear();
        }
        Ok(())
    }

    fn note(&mut self, error: Error) {
        self.stall = Some((self.stall.take().map_or_else(Instant::now, |(since, _)| since), error));
    }

    fn line(&self, worker: WorkerId) -> Result<Line> {
        let shared = &self.set.0.cluster.0;
        let known = lock(&shared.workers).get(&worker).cloned();
        let dial = || Line::to_worker(worker, &self.set.0.view.addresses, &shared.credentials);
        known.map_or_else(
            || dial().inspect(|line| _ = lock(&shared.workers).insert(worker, line.clone())),
            Ok,
        )
    }

    /// The next batch of `shard`, which may have come before.
    fn receive(&mut self, shard: Shard) -> Result<Option<RecordBatch>> {
        let mut talk = match self.reading.take() {
            _ if shard.is_empty() => return Ok(None),
            Some((_, talk)) => talk,
            None => self.line(shard.worker)?.begin(&ToWorker::Read(shard.id), Limits::default())?,
        };
        let Some(bytes) = talk.receive_bytes()? else { return talk.finish().map(|()| None) };
        internal::decode(bytes).map(Some).inspect(|_| self.reading = Some((shard, talk)))
    }

    fn advance(&mut self, due: Tally) -> Result<Option<RecordBatch>> {
        while !self.partitions.is_empty() {
            let reading = self.reading.as_ref().map(|(shard, _)| shard);
            let shard = *reading
                .or_else(|| self.copy_of(self.layout, self.partitions.start))
                .expect("a way was found");
            match self.receive(shard) {
                Ok(None) => self.partitions.start += 1,
                Ok(Some(batch)) => {
                    let batch = self.seen.keep_new(batch)?;
                    if batch.num_rows() > 0 {
                        self.tally += Tally::of(numbers(&batch)?.iter().copied());
                        self.stall = None;
                        return Ok(Some(batch));
                    }
                }
                Err(error)
                    if matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Damaged) =>
                {
                    lock(&self.set.0.cluster.0.workers).remove(&shard.worker);
                    // What else is on a worker that cannot be reached is not tried either.
                    let is_cut_off = error.kind() == ErrorKind::Disconnected;
                    let others =
                        self.set.0.view.record.stored_on(shard.worker).filter(|_| is_cut_off);
                    self.failed.extend(others.chain([&shard]));
                    self.note(error);
                    self.find_way()?;
                }
                Err(error) => return Err(error),
            }
        }
        let name = &self.set.0.view.record.name;
        let wrong = || {
            damaged(format_args!(
                "{} rows of {name:?} have come, which are not the {} that it has",
                self.tally.rows, due.rows
            ))
        };
        (self.tally == due).then_some(None).ok_or_else(wrong)
    }

    /// With the columns that users do not see.
    pub(super) fn next_whole(&mut self) -> Option<Result<RecordBatch>> {
        let due = self.due.take()?;
        let next = self.advance(due);
        self.due = matches!(next, Ok(Some(_))).then_some(due);
        next.transpose()
    }
}

impl Iterator for Batches {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let shown = |batch: RecordBatch| {
            batch.project(&internal::visible(batch.schema_ref())).map_err(unfit)
        };
        self.next_whole().map(|batch| batch.and_then(shown))
    }
}
