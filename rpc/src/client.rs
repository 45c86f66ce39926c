//! Many calls at once on one connection. It has no thread: one of the callers reads for all.

use std::collections::HashMap;
use std::io::BufReader;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Condvar, Mutex, PoisonError};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::frame::{self, Frame};
use crate::{Error, hello, lock, socket};

/// The calling end. The connection stays open until this is dropped, whatever fails.
pub struct Client {
    /// The stream, and the number of the last call.
    writer: Mutex<(UnixStream, u32)>,
    inbox: Mutex<Inbox>,
    news: Condvar,
}

struct Inbox {
    /// It is away while a caller reads.
    reader: Option<BufReader<UnixStream>>,
    replies: HashMap<u32, Frame>,
    sleepers: usize,
    failure: Option<Error>,
}

impl Client {
    /// Connects to a server of this user, and returns the descriptor that it hands out.
    pub fn connect(path: &Path, version: u32) -> Result<(Self, Option<OwnedFd>), Error> {
        let stream = socket::connect(path)?;
        let attachment = hello::exchange(&stream, version, None)?;
        let reader = Some(BufReader::new(stream.try_clone()?));
        let inbox = Inbox { reader, replies: HashMap::new(), sleepers: 0, failure: None };
        let client = Self {
            writer: Mutex::new((stream, 0)),
            inbox: Mutex::new(inbox),
            news: Condvar::new(),
        };
        Ok((client, attachment))
    }

    /// Sends `request`, and waits for its reply.
    pub fn call<Reply: DeserializeOwned>(&self, request: &impl Serialize) -> Result<Reply, Error> {
        let call = {
            let (stream, call) = &mut *lock(&self.writer);
            *call = call.wrapping_add(1);
            socket::send(stream, &frame::encode(*call, request)?)?;
            *call
        };
        self.receive(call)?.decode()
    }

    fn receive(&self, call: u32) -> Result<Frame, Error> {
        let mut inbox = lock(&self.inbox);
        loop {
            if let Some(frame) = inbox.replies.remove(&call) {
                return Ok(frame);
            }
            if let Some(failure) = &inbox.failure {
                return Err(failure.clone());
            }
            let Some(mut reader) = inbox.reader.take() else {
                inbox.sleepers += 1;
                inbox = self.news.wait(inbox).unwrap_or_else(PoisonError::into_inner);
                inbox.sleepers -= 1;
                continue;
            };
            drop(inbox);
            let frame = Frame::read(&mut reader);
            inbox = lock(&self.inbox);
            inbox.reader = Some(reader);
            match frame {
                Ok(frame) => drop(inbox.replies.insert(frame.call, frame)),
                Err(error) => inbox.failure = Some(error),
            }
            if inbox.sleepers > 0 {
                self.news.notify_all();
            }
        }
    }
}
