//! The calling end of a connection.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::net::Shutdown;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::call::Call;
use crate::connection::{Connection, MOST_CALLS, Side, Slot};
use crate::frame::{self, Head, Kind};
use crate::limits::Limits;
use crate::wire::Wire;
use crate::{Error, hello, socket};

/// Clones share the connection. Whatever fails, it stays open until it is closed, or they and their calls are dropped.
#[derive(Clone)]
pub struct Client(Arc<Connection>);

impl Client {
    pub(crate) fn over(wire: Wire, silence: Option<Duration>) -> Result<Self, Error> {
        Ok(Self(Arc::new(Connection::new(wire, Side::Calling, silence)?)))
    }

    /// Connects to a server of this user, and returns the descriptor that it hands out.
    pub fn connect(path: &Path, version: u32) -> Result<(Self, Option<OwnedFd>), Error> {
        let stream = socket::connect(path)?;
        let attachment = hello::exchange(&stream, version, None)?;
        Ok((Self::over(Wire::plain(Arc::new(stream)), None)?, attachment))
    }

    /// Sends `request`.
    pub fn begin(&self, request: &impl Serialize, limits: Limits) -> Result<Call, Error> {
        let request = frame::encode(request);
        frame::check_length(request.len())?;
        let number = self.0.wait(
            || limits.check(),
            |state| {
                (state.failure.is_none() && state.calls.len() < MOST_CALLS).then(|| {
                    state.last_call = (1..)
                        .map(|step| state.last_call.wrapping_add(step))
                        .find(|number| !state.calls.contains_key(number))
                        .expect("few are taken");
                    state.calls.insert(state.last_call, Slot::default());
                    state.last_call
                })
            },
        )?;
        let left = limits.deadline.map(|time| time.saturating_duration_since(Instant::now()));
        let argument = left.map_or(0, |left| u32::try_from(left.as_millis() + 1).unwrap_or(0));
        let call = Call {
            connection: Arc::clone(&self.0),
            number,
            limits,
            taken_bytes: 0,
            patience: None,
        };
        let head = Head { call: number, kind: Kind::Request, argument };
        self.0.send(head, &request, call.limits.deadline).map(|()| call)
    }

    /// Sends `request`, and waits for its reply.
    pub fn call<Reply: DeserializeOwned>(&self, request: &impl Serialize) -> Result<Reply, Error> {
        self.begin(request, Limits::default())?.finish()
    }

    /// Ends the connection, and with `reason` all calls on it.
    pub fn close(&self, reason: Error) {
        self.0.fail(&mut self.0.state(), reason);
        self.0.wire.shut(Shutdown::Both);
    }
}
