//! Accepts connections, and answers their calls. A call that waits holds up no other.

use std::fs;
use std::io::{self, BufReader};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle, Scope};
use std::time::Duration;

use rustix::io::Errno;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::frame::{self, Frame};
use crate::{Error, hello, lock, socket};

/// A further connection is closed at once.
pub const MOST_CONNECTIONS: usize = 256;
/// A further call on one connection waits its turn.
pub const MOST_CALLS: usize = 256;
/// The pause after a failure to accept, such as for lack of descriptors.
const ACCEPTING_PAUSE: Duration = Duration::from_millis(50);

/// What answers one connection.
///
/// It is dropped only once the peer has closed its end or the server is dropped, even if the peer
/// has sent nonsense. So it can stand for what the peer may still be using.
pub trait Service: Send + Sync + 'static {
    /// What the peer asks.
    type Request: DeserializeOwned;
    /// What it gets.
    type Reply: Serialize;

    /// Answers a call. Several may run at once.
    fn call(&self, request: Self::Request) -> Self::Reply;

    /// No reply will be delivered any more, so calls that wait should give up.
    fn hang_up(&self) {}
}

/// Serves until it is dropped.
pub struct Server {
    path: PathBuf,
    listener: Arc<UnixListener>,
    acceptor: Option<JoinHandle<()>>,
}

impl Server {
    /// Listens at `path`. Each connection of this user gets `attachment`, and a service from `open`.
    pub fn start<S: Service>(
        path: &Path,
        version: u32,
        attachment: OwnedFd,
        open: impl Fn() -> S + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let listener = Arc::new(socket::listen(&path)?);
        let mut server = Self { path, listener: Arc::clone(&listener), acceptor: None };
        let greet = move |stream: &UnixStream| {
            if hello::exchange(stream, version, Some(attachment.as_fd())).is_ok() {
                Connection::serve(stream, &open());
            }
            let _ = stream.shutdown(Shutdown::Both);
        };
        server.acceptor = Some(builder().spawn(move || accept(&listener, &greet))?);
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        let _ = self.acceptor.take().map(JoinHandle::join);
    }
}

fn builder() -> thread::Builder {
    thread::Builder::new().name("pagewell-rpc".to_owned())
}

fn accept(listener: &UnixListener, serve: &(impl Fn(&UnixStream) + Sync)) {
    thread::scope(|scope| {
        let mut streams: Vec<std::sync::Weak<UnixStream>> = Vec::new();
        loop {
            let stream = match listener.accept() {
                Ok((stream, _)) => Arc::new(stream),
                // It has been shut down.
                Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => break,
                Err(_) => {
                    thread::sleep(ACCEPTING_PAUSE);
                    continue;
                }
            };
            streams.retain(|stream| stream.strong_count() > 0);
            if streams.len() < MOST_CONNECTIONS {
                streams.push(Arc::downgrade(&stream));
                let _ = builder().spawn_scoped(scope, move || serve(&stream));
            }
        }
        for stream in streams.iter().filter_map(std::sync::Weak::upgrade) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    });
}

/// Its threads take turns to read a call, and each answers the one that it has read.
struct Connection<'a, S> {
    service: &'a S,
    reader: Mutex<BufReader<&'a UnixStream>>,
    writer: Mutex<&'a UnixStream>,
    threads: AtomicUsize,
    idle_threads: AtomicUsize,
    has_ended: AtomicBool,
}

impl<'a, S: Service> Connection<'a, S> {
    fn serve(stream: &'a UnixStream, service: &'a S) {
        let connection = Self {
            service,
            reader: Mutex::new(BufReader::new(stream)),
            writer: Mutex::new(stream),
            threads: AtomicUsize::new(1),
            idle_threads: AtomicUsize::new(1),
            has_ended: AtomicBool::new(false),
        };
        thread::scope(|scope| connection.work(scope));
        let _ = io::copy(&mut &*stream, &mut io::sink());
    }

    fn work<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>) {
        while matches!(catch_unwind(AssertUnwindSafe(|| self.answer_next(scope))), Ok(Ok(()))) {}
        self.has_ended.store(true, SeqCst);
        self.service.hang_up();
        let _ = lock(&self.writer).shutdown(Shutdown::Write);
    }

    fn answer_next<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>) -> Result<(), Error> {
        let (call, request) = self.next_call()?;
        if self.idle_threads.fetch_sub(1, SeqCst) == 1 && self.threads.load(SeqCst) < MOST_CALLS {
            self.threads.fetch_add(1, SeqCst);
            self.idle_threads.fetch_add(1, SeqCst);
            builder().spawn_scoped(scope, || self.work(scope))?;
        }
        let reply = frame::encode(call, &self.service.call(request))?;
        self.idle_threads.fetch_add(1, SeqCst);
        socket::send(&lock(&self.writer), &reply)
    }

    fn next_call(&self) -> Result<(u32, S::Request), Error> {
        let mut reader = lock(&self.reader);
        let next = Frame::read(&mut *reader).and_then(|frame| Ok((frame.call, frame.decode()?)));
        // What follows a bad frame must not be taken for a call.
        if self.has_ended.fetch_or(next.is_err(), SeqCst) { Err(Error::Closed) } else { next }
    }
}
