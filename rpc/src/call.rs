//! One call, at either end: a request, a stream of items in each direction, and a reply.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Error;
use crate::connection::{Connection, SERVER_WINDOW_BYTES, Side, State, weight};
use crate::frame::{self, Frame, Head, Kind, PART_BYTES};
use crate::limits::Limits;

/// The longest item of a stream.
pub const MOST_ITEM_BYTES: usize = 1 << 30;

/// A call that is under way. If the caller drops it, it is cancelled.
pub struct Call {
    pub(crate) connection: Arc<Connection>,
    pub(crate) number: u32,
    pub(crate) limits: Limits,
    /// What has been taken from the stream since the last credit.
    pub(crate) taken_bytes: usize,
    pub(crate) patience: Option<Duration>,
}

impl Call {
    /// A server that passes these on to its own calls has them end when this one does.
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// Has each wait for the peer, for an item or for room, fail after so long. A peer that is stuck may still answer pings.
    pub fn set_patience(&mut self, patience: Duration) {
        self.patience = Some(patience);
    }

    fn wait<T>(&self, ready: impl FnMut(&mut State) -> Option<T>) -> Result<T, Error> {
        let own = self.patience.map(Limits::within).unwrap_or_default();
        self.connection.wait(|| self.limits.check().and_then(|()| own.check()), ready)
    }

    fn put(&self, kind: Kind, argument: usize, body: &[u8]) -> Result<(), Error> {
        let head = Head { call: self.number, kind, argument: argument as u32 };
        self.connection.send(head, body, self.limits.deadline)
    }

    /// Sends an item. It waits while the peer is behind.
    ///
    /// After [`Error::Answered`], [`Call::finish`] says why the server wants no more.
    pub fn send(&mut self, mut item: &[u8]) -> Result<(), Error> {
        if item.len() > MOST_ITEM_BYTES {
            return Err(Error::Oversized(item.len()));
        }
        loop {
            let part;
            (part, item) = item.split_at(item.len().min(PART_BYTES));
            self.limits.check()?;
            self.wait(|state| {
                let slot = state.slot(self.number);
                if slot.reply.is_some() {
                    return Some(Err(Error::Answered));
                }
                (slot.sent_bytes < self.connection.side.windows().1)
                    .then(|| slot.sent_bytes += weight(part))
                    .map(Ok)
            })??;
            if item.is_empty() {
                return self.put(Kind::Item, 0, part);
            }
            self.put(Kind::Part, 0, part)?;
        }
    }

    /// The next item, or nothing after the last. A stream that is cut is an error.
    pub fn receive(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let mut item = Vec::new();
        loop {
            let next = self.wait(|state| {
                let slot = state.slot(self.number);
                slot.items.pop_front().map(Some).or(slot.has_ended.then_some(None))
            })?;
            let Some(Frame { head, body }) = next else {
                return item.is_empty().then_some(None).ok_or(Error::Garbled);
            };
            self.taken_bytes += weight(&body);
            if self.taken_bytes >= SERVER_WINDOW_BYTES / 4 {
                let credit = std::mem::take(&mut self.taken_bytes);
                self.connection.state().slot(self.number).received_bytes -= credit;
                // What has come is still good. The failure shows when more is needed.
                let _ = self.put(Kind::Credit, credit, &[]);
            }
            match item.len() + body.len() {
                length if length > MOST_ITEM_BYTES => return Err(Error::Oversized(length)),
                _ if item.is_empty() => item = body,
                _ => item.extend_from_slice(&body),
            }
            if head.kind == Kind::Item {
                return Ok(Some(item));
            }
        }
    }

    /// [Sends](Call::send) a message as an item.
    pub fn send_message(&mut self, message: &impl Serialize) -> Result<(), Error> {
        self.send(&frame::encode(message))
    }

    /// [Receives](Call::receive) one.
    pub fn receive_message<Message: DeserializeOwned>(&mut self) -> Result<Option<Message>, Error> {
        self.receive()?.map(|item| frame::decode(&item)).transpose()
    }

    /// The caller has no more items.
    pub fn end(&mut self) -> Result<(), Error> {
        self.put(Kind::End, 0, &[])
    }

    /// The caller waits for the reply. It passes over any items that are left.
    pub fn finish<Reply: DeserializeOwned>(mut self) -> Result<Reply, Error> {
        while self.receive()?.is_some() {}
        let reply = self.connection.state().slot(self.number).reply.as_mut().map(std::mem::take);
        frame::decode(&reply.ok_or(Error::Garbled)?)
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if self.connection.side == Side::Serving {
            return;
        }
        let mut state = self.connection.state();
        let slot = state.slot(self.number);
        if slot.reply.is_some() {
            state.calls.remove(&self.number);
            return self.connection.announce(&state);
        }
        // It counts against the limit until the server has let go of it too.
        slot.cancellation.cancel();
        slot.items.clear();
        drop(state);
        let _ = self.put(Kind::Cancel, 0, &[]);
    }
}
