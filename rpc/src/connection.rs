//! What the calls on one connection share. It has no thread: one of those that wait reads for all.

use std::collections::{HashMap, VecDeque};
use std::io::IoSlice;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::frame::{Frame, HEAD_BYTES, Head, Kind, Parser};
use crate::limits::Cancellation;
use crate::outlet::TICK;
use crate::wire::Wire;
use crate::{Error, lock};

/// A further call on one connection waits its turn.
pub const MOST_CALLS: usize = 256;
/// A stream to a server sends no further frame while this much has not been taken there. A server has many.
pub const SERVER_WINDOW_BYTES: usize = 4 << 20;
/// The same for one to a caller. With less than the kernel's buffers hold, the sender would wait for credit.
pub const CALLER_WINDOW_BYTES: usize = 16 << 20;
/// A caller pings a peer that has been quiet for this share of the silence that it allows.
const PING_DIVISOR: u32 = 8;
/// A connection reads this much at once at first, and more while that is filled.
const LEAST_BUFFER_BYTES: usize = 4 << 10;
const MOST_BUFFER_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Calling,
    Serving,
}

pub struct Connection {
    pub wire: Wire,
    pub side: Side,
    /// How long the peer may leave a ping unanswered, take nothing, or stop within a frame.
    silence: Option<Duration>,
    /// Held while a frame goes out, and taken before the state.
    sending: Mutex<()>,
    state: Mutex<State>,
    news: Condvar,
}

pub struct State {
    /// It is away while a thread reads.
    reader: Option<Reader>,
    pub calls: HashMap<u32, Slot>,
    /// The requests that no thread has taken yet.
    pub arrivals: VecDeque<Frame>,
    pub last_call: u32,
    pub failure: Option<Error>,
    sleepers: usize,
}

/// What has come for a call.
#[derive(Default)]
pub struct Slot {
    pub items: VecDeque<Frame>,
    /// What this end has sent, and what it has got, for which there has been no credit yet.
    pub sent_bytes: usize,
    pub received_bytes: usize,
    pub has_ended: bool,
    pub reply: Option<Vec<u8>>,
    /// The caller has given up.
    pub cancellation: Cancellation,
}

#[derive(Default)]
struct Reader {
    buffer: Vec<u8>,
    parser: Parser,
    frames: Vec<Frame>,
    /// Since when nothing has come though a thread was reading, and when the peer was pinged for that.
    quiet: Option<Instant>,
    pinged: Option<Instant>,
}

/// What a frame of a stream counts against the window.
pub fn weight(body: &[u8]) -> usize {
    body.len() + 4 * HEAD_BYTES
}

impl Side {
    /// That of what it receives, and that of what it sends.
    pub fn windows(self) -> (usize, usize) {
        match self {
            Self::Calling => (CALLER_WINDOW_BYTES, SERVER_WINDOW_BYTES),
            Self::Serving => (SERVER_WINDOW_BYTES, CALLER_WINDOW_BYTES),
        }
    }
}

impl State {
    pub fn slot(&mut self, call: u32) -> &mut Slot {
        self.calls.get_mut(&call).expect("it stays as long as its call")
    }

    pub fn check(&self) -> Result<(), Error> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    pub fn can_read(&self) -> bool {
        self.reader.is_some()
    }

    fn deliver(&mut self, frame: Frame, side: Side) -> Result<(), Error> {
        let Head { call, kind, argument } = frame.head;
        let is_full = self.calls.len() >= MOST_CALLS;
        match (kind, side, self.calls.get_mut(&call)) {
            (Kind::Request, Side::Serving, None) if !is_full => {
                self.calls.insert(call, Slot::default());
                self.arrivals.push_back(frame);
            }
            (Kind::Reply, Side::Calling, Some(slot)) if slot.cancellation.is_cancelled() => {
                self.calls.remove(&call);
            }
            (Kind::Reply, Side::Calling, Some(slot)) => {
                (slot.reply, slot.has_ended) = (Some(frame.body), true);
            }
            (Kind::Item | Kind::Part, _, Some(slot)) => {
                if slot.received_bytes >= side.windows().0 || slot.has_ended {
                    return Err(Error::Garbled);
                }
                slot.received_bytes += weight(&frame.body);
                slot.items.extend((!slot.cancellation.is_cancelled()).then_some(frame));
            }
            (Kind::Credit, _, Some(slot)) => {
                slot.sent_bytes =
                    slot.sent_bytes.checked_sub(argument as usize).ok_or(Error::Garbled)?;
            }
            (Kind::End, Side::Serving, Some(slot)) => slot.has_ended = true,
            (Kind::Cancel, Side::Serving, Some(slot)) => slot.cancellation.cancel(),
            (Kind::Request | Kind::Reply, ..) => return Err(Error::Garbled),
            // It has crossed the reply on its way, or is only a sign of life.
            _ => {}
        }
        Ok(())
    }
}

impl Connection {
    pub fn new(wire: Wire, side: Side, silence: Option<Duration>) -> Result<Self, Error> {
        wire.set_patience(if side == Side::Calling { TICK } else { 20 * TICK })?;
        let state = State {
            reader: Some(Reader { buffer: vec![0; LEAST_BUFFER_BYTES], ..Reader::default() }),
            calls: HashMap::new(),
            arrivals: VecDeque::new(),
            last_call: 0,
            failure: None,
            sleepers: 0,
        };
        Ok(Self {
            wire,
            side,
            silence,
            sending: Mutex::new(()),
            state: Mutex::new(state),
            news: Condvar::new(),
        })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn announce(&self, state: &State) {
        if state.sleepers > 0 {
            self.news.notify_all();
        }
    }

    /// Ends all calls. The socket stays open.
    pub fn fail(&self, state: &mut State, error: Error) -> Error {
        if self.side == Side::Serving {
            state.calls.values().for_each(|slot| slot.cancellation.cancel());
        }
        self.announce(state);
        state.failure.get_or_insert(error).clone()
    }

    /// Waits until `ready` has something, or `check` fails.
    pub fn wait<T>(
        &self,
        check: impl Fn() -> Result<(), Error>,
        mut ready: impl FnMut(&mut State) -> Option<T>,
    ) -> Result<T, Error> {
        let mut state = self.state();
        loop {
            if let Some(value) = ready(&mut state) {
                return Ok(value);
            }
            state.check().and_then(|()| check())?;
            // A server keeps a thread free for that.
            if self.side == Side::Calling && state.can_read() {
                state = self.read(state);
            } else {
                state.sleepers += 1;
                state =
                    self.news.wait_timeout(state, TICK).unwrap_or_else(PoisonError::into_inner).0;
                state.sleepers -= 1;
            }
        }
    }

    /// Reads once, for all calls.
    pub fn read<'a>(&'a self, mut state: MutexGuard<'a, State>) -> MutexGuard<'a, State> {
        let mut reader = state.reader.take().expect("nobody else reads");
        drop(state);
        let heard = self.listen(&mut reader);
        let mut state = self.state();
        let delivered =
            reader.frames.drain(..).try_for_each(|frame| state.deliver(frame, self.side));
        if let Err(error) = delivered.and(heard) {
            self.fail(&mut state, error);
        }
        state.reader = Some(reader);
        self.announce(&state);
        state
    }

    fn listen(&self, reader: &mut Reader) -> Result<(), Error> {
        let Reader { buffer, parser, frames, quiet, pinged } = reader;
        let mut count = 0;
        let take = |bytes: &[u8]| {
            count += bytes.len();
            parser.feed(bytes, frames)
        };
        if self.wire.receive(buffer, take)? {
            (*quiet, *pinged) = (None, None);
            if count >= buffer.len() / 2 {
                buffer.resize((buffer.len() * 4).min(MOST_BUFFER_BYTES), 0);
            }
            if frames.iter().any(|frame| frame.head.kind == Kind::Ping) {
                self.send_if_free(Kind::Pong)?;
            }
            return Ok(());
        }
        let Some(silence) = self.silence else { return Ok(()) };
        let quiet = quiet.get_or_insert_with(Instant::now).elapsed();
        match (self.side, *pinged) {
            (Side::Serving, _) if parser.is_midway() && quiet > silence => Err(Error::Silent),
            (Side::Calling, Some(time)) if time.elapsed() > silence => Err(Error::Silent),
            // A peer that takes nothing any more counts as pinged too.
            (Side::Calling, None) if quiet > silence / PING_DIVISOR => {
                self.send_if_free(Kind::Ping).map(|is_due| *pinged = is_due.then(Instant::now))
            }
            // There may have been no room for the first.
            (Side::Calling, Some(_)) => self.send_if_free(Kind::Ping).map(drop),
            _ => Ok(()),
        }
    }

    /// For the thread that reads, which must not wait to send. Returns whether no other was sending.
    fn send_if_free(&self, kind: Kind) -> Result<bool, Error> {
        let Ok(turn) = self.sending.try_lock() else { return Ok(false) };
        if self.wire.has_room(Duration::ZERO) {
            self.send_in(&turn, Head::new(0, kind), &[], None)?;
        }
        Ok(true)
    }

    pub fn send(&self, head: Head, body: &[u8], deadline: Option<Instant>) -> Result<(), Error> {
        let turn = lock(&self.sending);
        // No sooner, so that a peer that takes no replies cannot have more and more threads wait.
        if head.kind == Kind::Reply {
            self.state().calls.remove(&head.call);
        }
        self.send_in(&turn, head, body, deadline)
    }

    fn send_in(
        &self,
        _turn: &MutexGuard<()>,
        head: Head,
        body: &[u8],
        deadline: Option<Instant>,
    ) -> Result<(), Error> {
        // A server always reads. A caller does so only while it waits, and may take its time.
        let check = |ticks| match self.side {
            Side::Calling if self.silence.is_some_and(|most| TICK * ticks > most) => {
                Err(Error::Silent)
            }
            Side::Calling if deadline.is_some_and(|time| Instant::now() > time) => Err(Error::Late),
            _ => self.state().check(),
        };
        self.state().check()?;
        let head = head.encode(body.len());
        let sent = self.wire.send(&mut [head.as_flattened(), body].map(IoSlice::new), check);
        // Nothing can follow a part of a frame.
        sent.map_err(|error| self.fail(&mut self.state(), error))
    }
}
