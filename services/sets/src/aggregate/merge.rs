//! Merges the partial results, one range of hashes at a time.

use std::sync::Mutex;

use super::cell::Cells;
use super::partial::{Context, LongPair, Output, Piece, Range};
use super::tables::Tables;
use super::value::Value;
use crate::error::{Error, Failure, Result};
use crate::hashing::{BATCH, Pair, split_record};
use crate::lock;
use crate::scan::Scan;

/// A range is halved even if both halves must then read some pieces, as long as those are this share of it.
const SHARED_DIVISOR: usize = 16;

/// The groups of an [`Aggregation`](super::Aggregation), which are merged as they are read.
#[must_use = "nothing is merged until it is read"]
pub struct Groups<C> {
    context: Context,
    combine: C,
    tasks: Mutex<Vec<Task>>,
    failure: Failure,
}

/// All partial results for a range.
struct Task {
    range: Range,
    input: Output,
}

/// What a thread's last task has shown about the next.
#[derive(Clone, Copy, Default)]
struct Experience {
    /// The bytes that came out for each that went in.
    yield_share: f64,
    slots: usize,
}

impl Task {
    /// Its halves, if that needs little or no work.
    fn halve(self) -> Result<[Self; 2], Self> {
        let pieces = &self.input.pieces;
        let is_shared = |piece: &&Piece| piece.range.depth <= self.range.depth;
        let shared: usize = pieces.iter().filter(is_shared).map(|piece| piece.bytes).sum();
        if pieces.is_empty()
            || shared * SHARED_DIVISOR > pieces.iter().map(|piece| piece.bytes).sum()
        {
            return Err(self);
        }
        Ok(self.range.halves().map(|range| {
            let own = |piece: &Piece| {
                let mut piece = *piece;
                piece.part.is_consumed &= piece.range.depth >= range.depth;
                piece
            };
            let pieces =
                pieces.iter().filter(|piece| piece.range.overlaps(range)).map(own).collect();
            let long_pairs = self
                .input
                .long_pairs
                .iter()
                .filter(|pair| range.contains(pair.hash))
                .copied()
                .collect();
            Self { range, input: Output { pieces, long_pairs } }
        }))
    }
}

impl<C: Fn(&mut Value, &[u8])> Groups<C> {
    pub(super) fn new(context: Context, combine: C, input: Output) -> Self {
        let groups =
            Self { context, combine, tasks: Mutex::default(), failure: Failure::default() };
        groups.schedule(Task { range: Range::default(), input });
        groups
    }

    fn schedule(&self, task: Task) {
        match task.halve() {
            Ok(halves) => halves.into_iter().for_each(|half| self.schedule(half)),
            Err(task) if task.input.pieces.is_empty() && task.input.long_pairs.is_empty() => {}
            Err(task) => lock(&self.tasks).push(task),
        }
    }

    /// Calls `visit` with the key and the value of each group, in no order.
    ///
    /// That uses them up: several threads can call this at once, and each group goes to one of them.
    /// A later call finds none. After an error, every call fails.
    pub fn for_each<E: From<Error>>(
        &self,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut experience = Experience::default();
        self.failure.work_off(&self.tasks, |task| self.run(task, &mut experience, &mut visit))
    }

    fn run<E: From<Error>>(
        &self,
        Task { range, input }: Task,
        experience: &mut Experience,
        visit: &mut impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let Output { pieces, long_pairs } = input;
        let scan = Scan::new(&self.context.handle, pieces.iter().map(|piece| piece.part).collect());
        if let ([only], []) = (&pieces[..], &long_pairs[..]) {
            let is_own = |(key, _): &(&[u8], &[u8])| {
                only.range.depth >= range.depth || range.contains(self.context.hasher.hash(key))
            };
            return (&scan).try_for_each(|page| {
                Cells(self.failure.note(page)?.bytes())
                    .filter(is_own)
                    .try_for_each(|(key, value)| visit(key, value))
            });
        }
        let input_bytes: usize = pieces.iter().map(|piece| piece.bytes).sum();
        let expected_bytes = (input_bytes as f64 * experience.yield_share) as usize;
        let mut tables = self.failure.note(Tables::new(
            &self.context,
            range,
            expected_bytes,
            experience.slots,
        ))?;
        self.failure.note(
            (&scan).try_for_each(|page| self.merge(&mut tables, range, Cells(page?.bytes()))),
        )?;
        tables.output.long_pairs.extend(long_pairs);
        if !tables.output.pieces.is_empty() {
            self.schedule(Task { range, input: self.failure.note(tables.seal())? });
            return Ok(());
        }
        let output_bytes: usize = tables.cells().map(|cells| cells.0.len()).sum();
        *experience = Experience {
            yield_share: (output_bytes as f64 / input_bytes.max(1) as f64).min(1.0),
            slots: tables.slot_count(),
        };
        let mut long_pairs = std::mem::take(&mut tables.output.long_pairs);
        long_pairs.sort_by_key(|pair| pair.hash);
        for same in long_pairs.chunk_by(|one, other| one.hash == other.hash) {
            self.visit_long(same, &mut tables, visit)?;
        }
        tables.cells().flatten().try_for_each(|(key, value)| visit(key, value))
    }

    fn merge(&self, tables: &mut Tables, range: Range, mut cells: Cells) -> Result<()> {
        let mut batch = [Pair::default(); BATCH];
        while !cells.0.is_empty() {
            let mut count = 0;
            while count < BATCH
                && let Some((key, value)) = cells.next()
            {
                let hash = Pair { hash: 0, key, value }.with_known_lengths(
                    #[inline(always)]
                    |pair| self.context.hasher.hash(pair.key),
                );
                tables.of(hash).prefetch_slot(hash);
                batch[count] = Pair { hash, key, value };
                count += usize::from(range.contains(hash));
            }
            tables.add_all(batch[..count].iter().copied(), &self.combine)?;
        }
        Ok(())
    }

    /// Combines long pairs that have one hash, with each other and with what the tables have for their keys.
    fn visit_long<E: From<Error>>(
        &self,
        pairs: &[LongPair],
        tables: &mut Tables,
        visit: &mut impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let handle = &self.context.handle;
        let (mut groups, mut room) = (Vec::<(Vec<u8>, Vec<u8>)>::new(), handle.link.reserve(0)?);
        for page in Scan::new(handle, pairs.iter().map(|pair| pair.part).collect()) {
            let page = self.failure.note(page)?;
            let (key, value) = split_record(page.records().next().expect("it has one record"));
            let bytes = value.len()
                + groups.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
            if bytes > room.bytes() {
                room.resize(bytes + bytes / 8)?;
            }
            match groups.iter_mut().find(|(known, _)| known == key) {
                Some((_, held)) => (self.combine)(&mut Value::owned(held), value),
                None => groups.push((key.to_vec(), value.to_vec())),
            }
        }
        for (key, mut held) in groups {
            if let Some(short) = tables.take(pairs[0].hash, &key) {
                (self.combine)(&mut Value::owned(&mut held), &short);
            }
            visit(&key, &held)?;
        }
        Ok(())
    }
}
