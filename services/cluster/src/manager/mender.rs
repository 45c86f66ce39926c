//! Brings each set to where it should be, with no command: after a loss, damage, a join or a drain.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pagewell_pager::warn;
use pagewell_rpc::Limits;

use super::state::{State, Verdict};
use super::{Guard, Manager};
use crate::catalog::{Entry, Member, Standing};
use crate::error::{ErrorKind, Result, disconnected};
use crate::placement::{Record, Shortfall, Transfer};

/// A manager waits this long at most for the workers that it knows, before it serves sets.
const START_PATIENCE: Duration = Duration::from_secs(5);
/// One that knows none gives them this long to call in.
const SETTLING: Duration = Duration::from_secs(1);
/// The pause after a failed repair doubles, up to the second.
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const MOST_BACKOFF: Duration = Duration::from_secs(60);

impl State {
    fn can_serve(&self) -> bool {
        let (expected, heard) = (
            self.expected().count(),
            self.expected().filter(|member| self.has_heard(member)).count(),
        );
        match (self.was_empty, self.started.0.elapsed()) {
            (false, time) => heard == expected || time > START_PATIENCE,
            (true, time) if time > START_PATIENCE => heard > 0 && 2 * heard >= expected,
            (true, time) => heard > 0 && heard == expected && time > SETTLING,
        }
    }

    /// Whether the worker is down, but may be back in a moment.
    fn is_in_grace(&self, member: &Member) -> bool {
        member.standing == Standing::Active
            && self.presences.get(&member.card.id).is_none_or(|presence| presence.grace.is_some())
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
            self.verdict(record)
                .is_none_or(|verdict| verdict.retry.is_some_and(|time| Instant::now() > time))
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
    pub fn review(&self, repair_after: Duration) {
        let state = &mut *self.state();
        let (epoch, members) = (state.epoch, Vec::from_iter(state.expected().cloned()));
        for member in &members {
            let is_over = state
                .presence(member.card.id)
                .grace
                .take_if(|since| since.elapsed() > repair_after)
                .is_some();
            state.epoch += u64::from(is_over);
        }
        if !state.is_ready && state.can_serve() {
            (state.is_ready, state.epoch) = (true, state.epoch + 1);
        }

        let is_leaving = |member: &Member| {
            member.standing == Standing::Draining
                || state.line(member.card.id).is_none() && !state.is_in_grace(member)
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
        let entries =
            leaving.iter().map(|member| state.with_standing(member, next(member))).collect();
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
                let is_settled = state
                    .verdict(&record)
                    .is_some_and(|verdict| verdict.retry.is_none_or(|time| Instant::now() < time));
                if !is_settled && state.is_current(&record) && state.busy.insert(record.born) {
                    let result = self.mend(state, &record);
                    state = self.state();
                    state.busy.remove(&record.born);
                    self.judge(&mut state, &record, epoch, result);
                }
            }
        }
    }

    fn judge(&self, state: &mut State, record: &Record, epoch: u64, result: Result<()>) {
        let earlier = state
            .verdicts
            .get(&record.born)
            .filter(|verdict| (verdict.stamp, verdict.epoch) == (record.stamp, epoch));
        let (failures, error) = (earlier.map_or(0, |verdict| verdict.failures), result.err());
        if let Some(error) = &error {
            warn(format_args!("{:?} is not repaired: {error}", record.name));
            self.news.notify_all();
        }
        let backoff =
            FIRST_BACKOFF.saturating_mul(2_u32.saturating_pow(failures)).min(MOST_BACKOFF);
        let retry = error
            .as_ref()
            .filter(|error| error.kind() != ErrorKind::Lost)
            .map(|_| Instant::now() + backoff);
        let failures = if error.is_some() { failures + 1 } else { 0 };
        state
            .verdicts
            .insert(record.born, Verdict { stamp: record.stamp, epoch, failures, error, retry });
    }

    fn mend(&self, mut state: Guard<'_>, from: &Arc<Record>) -> Result<()> {
        let (stamp, unusable, start) = (state.clock.tick(), state.unusable(from), Instant::now());
        if state.site().workers.is_empty() {
            return Err(match from.survives(&unusable) {
                None => state.loss(from, Shortfall(from.tally.rows)),
                Some(_) => disconnected("no worker is up that could take it"),
            });
        }
        let to = state.site().place(from, &unusable, stamp);
        if to == **from {
            return Ok(());
        }
        let outcome = match Transfer::change(stamp, from, to, &unusable) {
            Ok(transfer) => self.change(state, from, transfer, &Limits::default())?,
            Err(shortfall) => {
                drop(state);
                Err(shortfall)
            }
        };
        let rows = outcome.or_else(|shortfall| self.salvage(from, shortfall))?;
        let (verb, seconds) =
            (if unusable.is_empty() { "moved" } else { "repaired" }, start.elapsed().as_secs_f64());
        warn(format_args!("{verb} {:?}: {rows} bytes written in {seconds:.3} s", from.name));
        Ok(())
    }

    fn salvage(&self, from: &Arc<Record>, shortfall: Shortfall) -> Result<u64> {
        let mut state = self.state();
        let (stamp, unusable, loss) =
            (state.clock.tick(), state.unusable(from), state.loss(from, shortfall));
        let reachable =
            Vec::from_iter(from.shards().filter(|shard| state.line(shard.worker).is_some()));
        if state.site().workers.is_empty()
            || !reachable.iter().any(|shard| unusable.contains(&shard.id))
        {
            return Err(loss);
        }
        let transfer = Transfer::salvage(
            stamp,
            reachable.into_iter(),
            state.site().place(from, &unusable, stamp),
            &unusable,
        );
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
        let (stamp, running) = (transfer.stamp, self.register(&mut state, transfer));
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
