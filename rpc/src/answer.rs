//! The serving end of a connection. A call that waits holds up no other.
//!
//! One free thread reads. It answers the request that it gets, and another takes its place.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, PoisonError};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use rustix::net::Shutdown;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Error;
use crate::call::Call;
use crate::connection::{Connection, Side};
use crate::frame::{self, Frame, Head, Kind};
use crate::limits::Limits;
use crate::wire::Wire;

/// A thread that has not been needed for this long ends.
const LINGERING: Duration = Duration::from_secs(2);

/// What answers one connection.
///
/// On a Unix socket it is dropped only once the peer has closed its end or the server is dropped, even if
/// the peer has sent nonsense. So it can stand for what the peer may still be using.
pub trait Service: Send + Sync + 'static {
    /// What the peer asks.
    type Request: DeserializeOwned;
    /// What it gets.
    type Reply: Serialize;

    /// Answers a call. Several may run at once.
    fn call(&self, request: Self::Request, call: &mut Call) -> Self::Reply;

    /// No reply will be delivered any more, so calls that wait should give up.
    fn hang_up(&self) {}
}

struct Crew<'a, S> {
    service: &'a S,
    connection: Arc<Connection>,
    /// It changes under the connection's lock.
    free_threads: AtomicUsize,
    /// The free threads that do not read wait for this.
    vacancy: Condvar,
}

pub fn builder() -> thread::Builder {
    thread::Builder::new().name("pagewell-rpc".to_owned())
}

/// Returns once the connection has failed and all its calls have ended.
pub fn answer(wire: Wire, silence: Option<Duration>, service: &impl Service) {
    let Ok(connection) = Connection::new(wire, Side::Serving, silence) else { return };
    let crew = Crew {
        service,
        connection: Arc::new(connection),
        free_threads: 1.into(),
        vacancy: Condvar::new(),
    };
    thread::scope(|scope| crew.work(scope));
}

impl<S: Service> Crew<'_, S> {
    fn work<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>) {
        let error = loop {
            match catch_unwind(AssertUnwindSafe(|| self.answer_next(scope))) {
                Ok(Ok(true)) => {}
                Ok(Ok(false)) => return,
                Ok(Err(error)) => break error,
                Err(_) => break Error::Closed,
            }
        };
        self.connection.fail(&mut self.connection.state(), error);
        self.vacancy.notify_all();
        self.service.hang_up();
        self.connection.wire.shut(Shutdown::Write);
    }

    /// Returns whether the thread is still needed.
    fn answer_next<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>) -> Result<bool, Error> {
        let mut state = self.connection.state();
        let Frame { head, body } = loop {
            state.check()?;
            if let Some(request) = state.arrivals.pop_front() {
                break request;
            }
            if state.can_read() {
                state = self.connection.read(state);
                continue;
            }
            let wait;
            (state, wait) =
                self.vacancy.wait_timeout(state, LINGERING).unwrap_or_else(PoisonError::into_inner);
            if wait.timed_out() && !state.can_read() && state.arrivals.is_empty() {
                self.free_threads.fetch_sub(1, Relaxed);
                return Ok(false);
            }
        };
        let limits = Limits {
            deadline: (head.argument > 0)
                .then(|| Instant::now() + Duration::from_millis(head.argument.into())),
            cancellation: Some(state.slot(head.call).cancellation.clone()),
        };
        let was_last = self.free_threads.load(Relaxed) == 1;
        self.free_threads.fetch_sub((!was_last).into(), Relaxed);
        drop(state);
        if was_last {
            builder().spawn_scoped(scope, || self.work(scope))?;
        } else {
            self.vacancy.notify_one();
        }
        let connection = Arc::clone(&self.connection);
        let mut call =
            Call { connection, number: head.call, limits, taken_bytes: 0, patience: None };
        let reply = frame::encode(&self.service.call(frame::decode(&body)?, &mut call));
        frame::check_length(reply.len())?;
        self.connection.send(Head::new(head.call, Kind::Reply), &reply, None)?;
        let _state = self.connection.state();
        self.free_threads.fetch_add(1, Relaxed);
        Ok(true)
    }
}
