//! Brings each set to where it should be, with no command: after a loss, damage, a join or a drain.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pagewell_pager::config::Readable;
use pagewell_pager::warn;
use pagewell_rpc::Limits;

use super::state::{State, Verdict};
use super::{Guard, Manager};
use crate::catalog::{Entry, Member, Standing};
use crate::error::{Error, ErrorKind, Result, disconnected};
use crate::ids::Stamp;
use crate::placement::{Record, Shortfall, Site, Transfer, Unusable};

/// A manager waits this long at most for the workers that it knows, before it serves sets.
const START_PATIENCE: Duration = Duration::from_secs(5);
/// One that knows none gives them this long to call in.
const SETTLING: Duration = Duration::from_secs(1);
/// The pause after a failed repair doubles, up to the second.
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const MOST_BACKOFF: Duration = Duration::from_secs(60);
/// It is so many times as long for a set that is lost through damage, which seldom passes.
const LOST_BACKOFF_FACTOR: u32 = 60;

impl State {
    fn can_serve(&self) -> bool {
        let (expected, heard) = (
            self.expected().count(),
            self.expected().filter(|member| self.has_heard(member)).count(),
        );
        match (self.is_rebuilding, self.started.0.elapsed()) {
            (false, time) => heard == expected || time > START_PATIENCE,
            (true, time) if time > START_PATIENCE => heard > 0 && 2 * heard >= expected,
            (true, time) => heard > 0 && heard == expected && time > SETTLING,
        }
    }

    /// Whether the worker is down, but may be back in a moment.
    fn is_in_grace(&self, member: &Member) -> bool {
        member.standing == Standing::Active
            && !self.shaky.contains(&member.card.id)
            && self.presences.get(&member.card.id).is_none_or(|presence| presence.grace.is_some())
    }

    /// The shards on workers that are up which are damaged or retired.
    fn salvageable(&self, record: &Record) -> Unusable {
        let unusable = self.unusable(record);
        let doubtful =
            record.shards().filter(|shard| unusable.contains(&shard.id)).chain(&record.retired);
        doubtful.filter(|shard| self.line(shard.worker).is_some()).map(|shard| shard.id).collect()
    }

    /// Where `record` goes. Its copies come first: for them a shaky worker is left out, or a draining one kept.
    fn place(&mut self, record: &Record, unusable: &Unusable, stamp: Stamp) -> Option<Record> {
        let mut workers = self.site().workers.clone();
        let steady =
            Vec::from_iter(workers.iter().copied().filter(|worker| !self.shaky.contains(worker)));
        let wanted = workers.len().min(record.losses.saturating_add(1) as usize);
        if workers.len() < record.least_workers() {
            workers = self
                .expected()
                .map(|member| member.card.id)
                .filter(|&worker| self.line(worker).is_some())
                .collect();
        } else if (wanted..workers.len()).contains(&steady.len()) {
            // A move that is only for balance can wait.
            let is_placed = record.shards().all(|shard| workers.contains(&shard.worker));
            if is_placed && unusable.is_empty() && record.least_workers() == wanted {
                return Some(record.clone());
            }
            workers = steady;
        }
        if workers.is_empty() {
            None
        } else if workers == self.site().workers {
            Some(self.site().place(record, unusable, stamp))
        } else {
            Some(
                Site::new(workers, self.catalog.sets().map(|record| &**record))
                    .place(record, unusable, stamp),
            )
        }
    }

    fn needs_look(&self, record: &Record) -> bool {
        self.verdict(record)
            .is_none_or(|verdict| verdict.retry.is_some_and(|time| Instant::now() > time))
    }

    /// The sets that need a look, the most endangered last.
    fn due(&mut self) -> Vec<Arc<Record>> {
        // A new site is a new epoch.
        self.site();
        let graced: Vec<_> = self
            .expected()
            .filter(|member| self.is_in_grace(member))
            .map(|member| member.card.id)
            .collect();
        let is_due = |record: &&Arc<Record>| {
            self.needs_look(record)
                && !self.busy.contains(&record.born)
                && !record.shards().any(|shard| graced.contains(&shard.worker))
        };
        let mut due: Vec<_> =
            self.catalog.sets().filter(|_| self.is_ready).filter(is_due).cloned().collect();
        due.sort_by_cached_key(|record| {
            let unusable = self.unusable(record);
            std::cmp::Reverse((unusable.is_empty(), record.survives(&unusable)))
        });
        due
    }
}

impl Manager {
    /// What changes with time alone.
    pub fn review(&self, state: &mut State, repair_after: Duration) {
        let (epoch, members) = (state.epoch, Vec::from_iter(state.expected().cloned()));
        for member in &members {
            let is_over = state
                .presence(member.card.id)
                .grace
                .take_if(|since| since.elapsed() > repair_after)
                .is_some();
            state.epoch += u64::from(is_over);
        }
        let shaky = state
            .presences
            .iter()
            .filter(|(_, presence)| presence.is_shaky())
            .map(|(&worker, _)| worker)
            .collect();
        state.epoch += u64::from(state.shaky != shaky);
        state.shaky = shaky;
        if !state.is_ready && state.can_serve() {
            (state.is_ready, state.epoch) = (true, state.epoch + 1);
        }

        // One that has not been heard may know a set that this manager does not.
        let is_leaving = |member: &Member| match member.standing {
            Standing::Draining => state.is_dismissed(member.card.id),
            _ => {
                state.has_heard(member)
                    && state.line(member.card.id).is_none()
                    && !state.is_in_grace(member)
            }
        };
        let mut leaving: Vec<_> =
            members.into_iter().filter(|member| state.is_ready && is_leaving(member)).collect();
        if !leaving.is_empty() {
            let needed = state.needed_workers();
            leaving.retain(|member| !needed.contains(&member.card.id));
        }
        let next = |member: &Member| {
            if member.standing == Standing::Draining { Standing::Drained } else { Standing::Absent }
        };
        let mut entries = state.ends_of_kept_sets();
        entries.extend(leaving.iter().map(|member| state.with_standing(member, next(member))));
        // If the disk is full, this is tried again.
        let _ = self.record(state, entries);
        if state.verdicts.len() > 2 * state.catalog.sets().count() {
            state.verdicts = state
                .catalog
                .sets()
                .filter_map(|record| state.verdicts.remove_entry(&record.born))
                .collect();
        }
        if state.epoch != epoch {
            self.news.notify_all();
        }
    }

    pub fn keep_mending(&self) {
        loop {
            let mut state = self.state();
            let (mut due, epoch) = (state.due(), state.epoch);
            if due.is_empty() {
                state = self.pause(state);
            }
            while let Some(record) = due.pop().filter(|_| state.epoch == epoch) {
                if state.needs_look(&record)
                    && state.is_current(&record)
                    && state.busy.insert(record.born)
                {
                    let result = self.mend(state, &record);
                    if result.is_err() {
                        // They may have found out why.
                        self.await_workers(self.state());
                    }
                    state = self.state();
                    state.busy.remove(&record.born);
                    self.judge(&mut state, &record, epoch, result);
                }
            }
        }
    }

    fn judge(&self, state: &mut State, record: &Record, epoch: u64, result: Result<()>) {
        let (error, unusable) = (result.err(), state.unusable(record).len());
        let is_lost = |error: &Option<Error>| {
            error.as_ref().is_some_and(|error| error.kind() == ErrorKind::Lost)
        };
        // One that has found more damage is a step ahead.
        let earlier = state.verdicts.get(&record.born).filter(|verdict| {
            verdict.stamp == record.stamp
                && verdict.unusable >= unusable
                && is_lost(&verdict.error) == is_lost(&error)
        });
        let (failures, unusable) =
            earlier.map_or((0, unusable), |verdict| (verdict.failures, verdict.unusable));
        // A worker that has come back meanwhile may have what was missing.
        if let Some(error) =
            error.as_ref().filter(|error| error.kind() != ErrorKind::Lost || state.epoch == epoch)
        {
            warn(format_args!("{:?} is not repaired: {error}", record.name));
            self.news.notify_all();
        }
        let backoff =
            FIRST_BACKOFF.saturating_mul(2_u32.saturating_pow(failures)).min(MOST_BACKOFF);
        let retry = match error.as_ref().map(Error::kind) {
            Some(ErrorKind::Lost) if state.salvageable(record).is_empty() => None,
            Some(ErrorKind::Lost) => Some(Instant::now() + backoff * LOST_BACKOFF_FACTOR),
            kind => kind.map(|_| Instant::now() + backoff),
        };
        let failures = if error.is_some() { failures + 1 } else { 0 };
        state.verdicts.insert(
            record.born,
            Verdict { stamp: record.stamp, epoch, failures, unusable, error, retry },
        );
    }

    fn mend(&self, mut state: Guard<'_>, from: &Arc<Record>) -> Result<()> {
        let (stamp, unusable, start) = (state.clock.tick(), state.unusable(from), Instant::now());
        let to =
            state.place(from, &unusable, stamp).ok_or_else(|| match from.survives(&unusable) {
                None => state.loss(from, Shortfall(from.tally.rows)),
                Some(_) => disconnected("no worker is up that could take it"),
            })?;
        if to == **from {
            return Ok(());
        }
        // A shaky worker that is left out does not send either, if the others have all rows.
        let left_out = Vec::from_iter(
            state.shaky.iter().filter(|&&worker| to.shards().all(|shard| shard.worker != worker)),
        );
        let avoided = left_out
            .iter()
            .flat_map(|&&worker| from.stored_on(worker))
            .map(|shard| shard.id)
            .chain(unusable.clone())
            .collect();
        let avoided = if from.survives(&avoided).is_some() { &avoided } else { &unusable };
        let outcome = match Transfer::change(stamp, from, to, avoided) {
            Ok(transfer) => self.change(state, from, transfer, &Limits::default())?,
            Err(shortfall) => {
                drop(state);
                Err(shortfall)
            }
        };
        let bytes = outcome.or_else(|shortfall| self.salvage(from, shortfall))?;
        let (verb, seconds) =
            (if unusable.is_empty() { "moved" } else { "repaired" }, start.elapsed().as_secs_f64());
        warn(format_args!("{verb} {:?}: {} written in {seconds:.3} s", from.name, Readable(bytes)));
        Ok(())
    }

    fn salvage(&self, from: &Arc<Record>, shortfall: Shortfall) -> Result<u64> {
        let mut state = self.state();
        let (stamp, unusable, loss) =
            (state.clock.tick(), state.unusable(from), state.loss(from, shortfall));
        let doubtful = state.salvageable(from);
        let Some(to) = state.place(from, &unusable, stamp).filter(|_| !doubtful.is_empty()) else {
            return Err(loss);
        };
        let reachable =
            from.shards().chain(&from.retired).filter(|shard| state.line(shard.worker).is_some());
        let transfer = Transfer::salvage(stamp, reachable, to, &doubtful);
        match self.change(state, from, transfer, &Limits::default()) {
            Ok(Ok(bytes)) => Ok(bytes),
            Err(error) if error.kind() != ErrorKind::Damaged => Err(error),
            _ => Err(loss),
        }
    }

    /// Conducts `transfer`, and commits unless the set has been replaced or removed. Returns the bytes written.
    pub fn change(
        &self,
        mut state: Guard<'_>,
        from: &Record,
        transfer: Transfer,
        limits: &Limits,
    ) -> Result<Result<u64, Shortfall>> {
        let (stamp, running) = (transfer.stamp, self.register(&mut state, transfer)?);
        drop(state);
        let record = match running.conduct(limits, None)? {
            Ok(record) => record,
            Err(shortfall) => return Ok(Err(shortfall)),
        };
        let bytes = record
            .shards()
            .filter(|shard| shard.id.transfer == stamp)
            .map(|shard| shard.bytes)
            .sum();
        let mut state = self.state();
        if !state.is_current(from) {
            return Err(disconnected(format_args!(
                "the set {:?} has been replaced or removed meanwhile",
                from.name
            )));
        }
        let record = Record { stamp: state.clock.tick(), ..record };
        self.publish(state, Entry::Set(Arc::new(record))).map(|()| Ok(bytes))
    }
}
