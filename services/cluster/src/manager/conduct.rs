//! Runs a transfer: the receivers get ready, the senders send, and only then do the receivers commit.

use std::collections::BTreeSet;
use std::sync::Arc;

use pagewell_rpc::{Call, Limits};

use super::Manager;
use super::state::State;
use crate::error::{ErrorKind, Result, cut, damaged, disconnected, error};
use crate::ids::WorkerId;
use crate::line::{STALL, Talk, expect};
use crate::placement::{Record, Sent, Shard, Shortfall, Transfer};
use crate::protocol::{Order, ToWorker};

/// A transfer that the manager knows of. Its shards are not swept until this is dropped, which takes the lock.
pub struct Running<'a> {
    manager: &'a Manager,
    order: Arc<Order>,
}

/// One that is stopped, as by Ctrl-Z, must not keep its turn. That is no reason to try again.
fn await_client(client: &mut Call) -> Result<Sent> {
    client.set_patience(2 * STALL);
    loop {
        if let Some(sent) = expect(client)
            .map_err(|cause| error(ErrorKind::Io, format_args!("the load has stalled: {cause}")))?
        {
            return sent;
        }
    }
}

impl Manager {
    /// `state` has been locked since the transfer got its stamp.
    pub fn register(&self, state: &mut State, transfer: Transfer) -> Result<Running<'_>> {
        // While the catalog cannot be written, shards could be neither committed nor swept.
        state.catalog.store(&[])?;
        let addresses = state.addresses(transfer.targets().map(|shard| shard.worker));
        let order = Arc::new(Order { transfer, addresses });
        state.transfers.insert(order.transfer.stamp, Arc::clone(&order));
        Ok(Running { manager: self, order })
    }
}

impl Running<'_> {
    fn begin_all<'a>(
        &self,
        shards: impl Iterator<Item = &'a Shard>,
        request: &ToWorker,
        order: &[u8],
        limits: &Limits,
    ) -> Result<Vec<Talk>> {
        let begin = |worker: WorkerId| {
            let line = self.manager.state().line(worker).cloned();
            let line =
                line.ok_or_else(|| disconnected(format_args!("worker {worker} has gone down")))?;
            let mut talk = line.begin(request, limits.clone())?;
            talk.send_bytes(order).map(|()| talk)
        };
        BTreeSet::from_iter(shards.map(|shard| shard.worker)).into_iter().map(begin).collect()
    }

    /// Returns the set as it is afterwards, which nobody knows of yet. In a load, `client` is the sender.
    pub fn conduct(
        &self,
        limits: &Limits,
        client: Option<&mut Call>,
    ) -> Result<Result<Record, Shortfall>> {
        let transfer = &self.order.transfer;
        let order = pagewell_rpc::encode(&self.order);
        let mut receivers =
            self.begin_all(transfer.targets(), &ToWorker::Receive, &order, limits)?;
        receivers.iter_mut().try_for_each(Talk::expect::<()>)?;

        let mut sent = Sent::default();
        if let Some(client) = client {
            client.send(&order).map_err(cut)?;
            sent += await_client(client)?;
        }
        for sender in self.begin_all(transfer.scans.iter(), &ToWorker::Send, &order, limits)? {
            sent += sender.finish()?;
        }
        if let Err(shortfall) = transfer.check(&sent) {
            return Ok(Err(shortfall));
        }

        receivers.iter_mut().try_for_each(|receiver| receiver.send(&()))?;
        let written =
            receivers.into_iter().map(Talk::finish::<Vec<Shard>>).collect::<Result<Vec<_>>>()?;
        let wrong = || {
            damaged(format_args!(
                "the rows of {:?} do not add up after a transfer, which is undone",
                transfer.to.name
            ))
        };
        transfer.conclude(&sent, &written.concat()).map(Ok).ok_or_else(wrong)
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.manager.state().transfers.remove(&self.order.transfer.stamp);
    }
}
