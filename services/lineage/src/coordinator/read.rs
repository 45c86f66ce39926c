//! Tells readers where the parts of an output are, once they are there.

use pagewell_cluster::internal::{cut, invalid};
use pagewell_rpc::{Call, Limits};
use pagewell_sets::internal::error;

use super::Coordinator;
use super::state::{Claim, Claimed, Failure, Goal, Ticket};
use crate::ids::{SetId, TaskId};
use crate::protocol::{Located, Partitions};
use crate::{ErrorKind, Result};

impl Coordinator {
    pub fn read(
        &self,
        set: SetId,
        priority: i32,
        lender: Option<TaskId>,
        call: &mut Call,
    ) -> Result<()> {
        let mut state = self.current()?;
        let gone = || {
            error(ErrorKind::Missing, "the set has been replaced or removed since it was opened")
        };
        let count = state.graph.made(set).ok_or_else(gone)?.parts.len();
        let ticket = state.claim(Claim { set: Some(set), priority, lender, ..Claim::default() });
        state.count_read(set);
        drop(state);
        let _claimed = Claimed(self, ticket);
        while let Some(range) = call.receive_message::<Partitions>().map_err(cut)? {
            if range.is_empty() || range.end as usize > count {
                return Err(invalid(format_args!("there are only {count} partitions")));
            }
            let located = self.await_parts(ticket, set, range, call.limits())?;
            call.send_message(&located).map_err(cut)?;
        }
        Ok(())
    }

    fn await_parts(
        &self,
        ticket: Ticket,
        set: SetId,
        range: Partitions,
        limits: &Limits,
    ) -> Result<Located> {
        let mut state = self.current()?;
        while state.graph.lacking(&state.places, set, range.clone()).next().is_some() {
            limits.check().map_err(cut)?;
            let claim = state.claim_of(ticket);
            if let Some(Failure::Error(error)) = claim.failure.take() {
                return Err(error);
            }
            if claim.goal.replace(Goal::Parts(set, range.clone())).is_none() {
                self.dispatch(&mut state);
            }
            state = self.pause(state);
        }
        let claim = state.claim_of(ticket);
        (claim.goal, claim.failure) = (None, None);
        let made = state.graph.made(set).expect("its parts are there");
        Ok(state.locate(range.map(|partition| made.key(set, partition))))
    }
}
