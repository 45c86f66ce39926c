//! The changes that users ask for.

use std::sync::Arc;
use std::time::Duration;

use pagewell_rpc::{Call, Limits};
use pagewell_sets::internal::{check_name, decode_schema};

use super::state::State;
use super::{Guard, Manager};
use crate::catalog::Entry;
use crate::description::Description;
use crate::error::{ErrorKind, Result, damaged, disconnected, invalid};
use crate::ids::Stamp;
use crate::placement::{EVERYWHERE, Layout, Record, Scheme, Transfer, Unusable};
use crate::protocol::{Content, Wish};
use crate::rows::column_of;

/// A further load, copy or replication waits its turn.
const MOST_USER_TRANSFERS: usize = 4;
/// One that fails for a worker's sake starts again after a pause, on those that are left.
const MOST_ATTEMPTS: u32 = 5;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const MOST_REPLICAS: usize = 8;
const MOST_LOSSES: u32 = 16;
/// Partitions for each worker. With several, its share can be split among others.
const USUAL_PARTITIONS: usize = 4;
const MOST_PARTITIONS: usize = 64;
/// Rows that are dispatched evenly get more than one for each worker only while they are so large.
const LEAST_PARTITION_BYTES: u64 = 4 << 20;
const USUAL_PAGE_BYTES: u64 = 2 << 20;

/// One of the users' transfers, and the set that it changes. Dropping it takes the lock.
struct Turn<'a>(&'a Manager, Option<Stamp>);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.user_transfers -= 1;
        self.1.map(|born| state.busy.remove(&born));
        self.0.news.notify_all();
    }
}

impl Wish {
    fn losses(&self, usual: u32) -> Result<u32> {
        match self.losses {
            Some(losses) if losses > MOST_LOSSES => Err(invalid(format_args!(
                "a set can be made to survive {MOST_LOSSES} losses at most"
            ))),
            losses => Ok(losses.unwrap_or(usual)),
        }
    }

    fn layout(&self, content: &Content, workers: usize) -> Result<Layout> {
        let most = MOST_PARTITIONS * workers;
        if self.partitions.is_some_and(|count| !(1..=most).contains(&count)) {
            return Err(invalid(format_args!(
                "a replica has 1 to {most} partitions here: {MOST_PARTITIONS} for each worker"
            )));
        }
        let Some(name) = self.column.clone() else {
            let each = (content.bytes / LEAST_PARTITION_BYTES) as usize / workers;
            let count = self.partitions.unwrap_or(if self.is_broadcast {
                1
            } else {
                workers * each.clamp(1, USUAL_PARTITIONS)
            });
            return Ok(Layout::unplaced(
                Scheme::Even { rows_each: content.tally.rows.div_ceil(count as u64).max(1) },
                count,
            ));
        };
        if !content.is_table {
            return Err(invalid("a set of bytes has no columns to be partitioned by"));
        }
        let scheme =
            Scheme::Keyed { column: column_of(&*decode_schema(&content.schema)?, &name)?, name };
        Ok(Layout::unplaced(
            scheme,
            self.partitions.unwrap_or((USUAL_PARTITIONS * workers).next_power_of_two()),
        ))
    }

    /// A new set, with its places.
    fn plan(&self, content: &Content, state: &mut State) -> Result<Record> {
        check_name(&self.name)?;
        if self.is_broadcast
            && (self.column.is_some() || self.partitions.is_some() || self.losses.is_some())
        {
            return Err(invalid(
                "a broadcast set is whole on each worker, so it takes no key, no partitions and no losses",
            ));
        }
        let page_bytes = self.page_bytes.unwrap_or(USUAL_PAGE_BYTES);
        if !page_bytes.is_power_of_two() || !(16 << 10..=64 << 20).contains(&page_bytes) {
            return Err(invalid("a page size is a power of two from 16 KiB to 64 MiB"));
        }
        let stamp = state.clock.tick();
        let record = Record {
            name: self.name.clone(),
            born: stamp,
            stamp,
            is_table: content.is_table,
            schema: content.schema.clone(),
            tally: content.tally,
            losses: self.losses(if self.is_broadcast { EVERYWHERE } else { 1 })?,
            page_bytes,
            layouts: vec![self.layout(content, state.workers()?)?],
            spares: Vec::new(),
            retired: Vec::new(),
            origin: None,
            is_kept: false,
        };
        Ok(state.site().place(&record, &Unusable::new(), stamp))
    }
}

fn content_of(record: &Record) -> Content {
    let bytes = record.anchors().iter().map(|shard| shard.bytes).sum();
    Content { is_table: record.is_table, schema: record.schema.clone(), tally: record.tally, bytes }
}

fn retrying<T>(limits: &Limits, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 1..MOST_ATTEMPTS {
        match attempt() {
            Err(error)
                if matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Damaged)
                    && limits.check().is_ok() =>
            {
                std::thread::sleep(RETRY_PAUSE);
            }
            result => return result,
        }
    }
    attempt()
}

impl State {
    fn workers(&mut self) -> Result<usize> {
        Some(self.site().workers.len())
            .filter(|&count| count > 0)
            .ok_or_else(|| disconnected("no worker is up"))
    }

    /// Nothing while the set is waiting for a repair.
    fn whole(&self, name: &str) -> Result<Option<Arc<Record>>> {
        let record = self.named(name)?;
        match self.unusable(&record).is_empty() {
            true => Ok(Some(record)),
            false => self.setback(&record).cloned().map_or(Ok(None), Err),
        }
    }

    fn has_turn(&self) -> bool {
        self.user_transfers < MOST_USER_TRANSFERS
    }
}

impl Manager {
    /// Conducts the transfer that makes a new set, and gives that its name.
    fn create(
        &self,
        mut state: Guard<'_>,
        transfer: Transfer,
        limits: &Limits,
        client: Option<&mut Call>,
    ) -> Result<Description> {
        let running = self.register(&mut state, transfer)?;
        state.user_transfers += 1;
        let _turn = Turn(self, None);
        drop(state);
        let record = running
            .conduct(limits, client)?
            .map_err(|_| damaged("fewer rows were sent than the set has"))?;
        let mut state = self.state();
        if record.survives(&state.unusable(&record)).is_none() {
            return Err(disconnected("a worker has gone down with rows that no other has"));
        }
        let born = state.clock.tick();
        let record = Arc::new(Record { born, stamp: born, ..record });
        self.publish(state, Entry::Set(Arc::clone(&record)))?;
        Ok(self.state().describe(&record))
    }

    pub fn load(&self, wish: &Wish, content: &Content, call: &mut Call) -> Result<Description> {
        let limits = call.limits().clone();
        retrying(&limits, || {
            let (mut state, ()) =
                self.wait_for(&limits, |state| Ok(state.has_turn().then_some(())))?;
            let to = wish.plan(content, &mut state)?;
            self.create(state, Transfer::load(to.stamp, to), &limits, Some(call))
        })
    }

    pub fn copy(&self, wish: &Wish, source: &str, limits: &Limits) -> Result<Description> {
        retrying(limits, || {
            let (mut state, from) = self
                .wait_for(limits, |state| Ok(state.whole(source)?.filter(|_| state.has_turn())))?;
            let to = wish.plan(&content_of(&from), &mut state)?;
            self.create(state, Transfer::copy(to.stamp, &from, to), limits, None)
        })
    }

    /// Without a column it only changes how many losses the set survives.
    pub fn replicate(&self, wish: &Wish, limits: &Limits) -> Result<Description> {
        retrying(limits, || {
            let is_free =
                |state: &State, from: &Record| state.has_turn() && !state.busy.contains(&from.born);
            let (mut state, from) = self.wait_for(limits, |state| {
                Ok(state.whole(&wish.name)?.filter(|from| is_free(state, from)))
            })?;
            if from.losses == EVERYWHERE {
                return Err(invalid(format_args!(
                    "{:?} is broadcast: each worker has all its rows already",
                    from.name
                )));
            }
            let layout = wish.layout(&content_of(&from), state.workers()?)?;
            let is_same = |other: &Layout| {
                other.scheme == layout.scheme
                    && wish.partitions.is_none_or(|count| count == other.partitions.len())
            };
            let mut to = match wish.column.is_none() || from.layouts.iter().any(is_same) {
                true => Record::clone(&from),
                false if from.layouts.len() < MOST_REPLICAS => from.with_layout(layout),
                false => {
                    return Err(invalid(format_args!(
                        "a set has {MOST_REPLICAS} replicas at most"
                    )));
                }
            };
            let usual = if to.layouts.len() > from.layouts.len() {
                from.losses.max(from.layouts.len() as u32)
            } else {
                from.losses
            };
            to.losses = wish.losses(usual)?;
            let (stamp, none) = (state.clock.tick(), Unusable::new());
            let transfer =
                Transfer::change(stamp, &from, state.site().place(&to, &none, stamp), &none)
                    .expect("it is whole");
            state.user_transfers += 1;
            state.busy.insert(from.born);
            let _turn = Turn(self, Some(from.born));
            self.change(state, &from, transfer, limits)?
                .map_err(|_| damaged("fewer rows were sent than the set has"))?;
            let state = self.state();
            state.named(&wish.name).map(|record| state.describe(&record))
        })
    }
}
