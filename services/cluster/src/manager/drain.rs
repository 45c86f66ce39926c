//! Taking a worker away. The menders move its shards, since it is no longer part of the site.

use pagewell_rpc::Limits;

use super::Manager;
use super::state::State;
use crate::catalog::Standing;
use crate::error::{Error, Result, disconnected, invalid};
use crate::ids::WorkerId;

impl State {
    /// One that is down has nothing to offer, and can always go.
    fn need_for(&mut self, worker: WorkerId) -> Option<Error> {
        self.line(worker)?;
        let others = self.site().workers.iter().filter(|&&other| other != worker).count();
        if others == 0 && self.leave.needs_one {
            return Some(invalid("no worker would be left for the outputs of jobs: add one first"));
        }
        let record = self.catalog.sets().find(|record| record.least_workers() > others)?;
        Some(invalid(format_args!(
            "{:?} needs {} workers, and {others} would be left: add one first, or have the set survive fewer losses",
            record.name,
            record.least_workers()
        )))
    }

    /// Whether the extension can do without a draining worker.
    pub fn is_dismissed(&self, worker: WorkerId) -> bool {
        match self.line(worker) {
            Some(_) => self.leave.dismissed.contains(&worker),
            None => {
                self.abandoned.contains(&worker)
                    || self.leave.lacks_nothing.is_some_and(|mark| mark.epoch == self.epoch)
            }
        }
    }

    fn setback_on(&self, worker: WorkerId) -> Option<Error> {
        let mut held = self
            .catalog
            .sets()
            .filter(|record| record.shards().any(|shard| shard.worker == worker));
        held.find_map(|record| self.setback(record)).cloned()
    }
}

impl Manager {
    /// It goes on if the caller leaves. If it fails, the worker stays.
    pub fn drain(&self, id: &str, limits: &Limits) -> Result<()> {
        let mut state = self.state();
        let member =
            state.catalog.members().find(|member| member.card.id.to_string() == id).cloned();
        let member = member.ok_or_else(|| {
            invalid(format_args!("there is no worker {id:?}: `pagewell cluster status` lists them"))
        })?;
        let worker = member.card.id;
        if member.standing != Standing::Drained {
            state.need_for(worker).map_or(Ok(()), Err)?;
            if state.line(worker).is_none() {
                state.abandoned.insert(worker);
            }
            let entry = state.with_standing(&member, Standing::Draining);
            self.record(&mut state, vec![entry])?;
        }
        drop(state);
        let (state, ()) = self.wait_for(limits, |state| {
            let member = state.catalog.member(worker).cloned().expect("members stay");
            match member.standing {
                Standing::Drained | Standing::Replaced => Ok(Some(())),
                Standing::Draining => {
                    let Some(obstacle) =
                        state.need_for(worker).or_else(|| state.setback_on(worker))
                    else {
                        return Ok(None);
                    };
                    let entry = state.with_standing(&member, Standing::Active);
                    self.record(state, vec![entry]).and(Err(obstacle))
                }
                _ => Err(disconnected(
                    "the drain has been called off, since a set could not be moved",
                )),
            }
        })?;
        self.await_workers(state);
        Ok(())
    }
}
