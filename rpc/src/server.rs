//! Accepts connections, and bounds their number.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fs, io};

use rustix::io::Errno;
use rustix::net::{self, Shutdown, SocketFlags};

use crate::answer::{Service, answer, builder};
use crate::wire::Wire;
use crate::{hello, lock, socket};

/// A further connection to a Unix socket is closed.
pub const MOST_CONNECTIONS: usize = 256;
/// When more peers than this have yet to introduce themselves, the one that came first is cut off.
pub const MOST_STRANGERS: usize = 256;
/// The pause after a failure to accept, such as for lack of descriptors.
const ACCEPTING_PAUSE: Duration = Duration::from_millis(50);

pub type Socket = Arc<dyn AsFd + Send + Sync>;

/// Serves until it is dropped.
pub struct Server {
    path: Option<PathBuf>,
    listener: Arc<OwnedFd>,
    acceptor: Option<JoinHandle<()>>,
}

/// The connections, in the order that they came.
#[derive(Default)]
struct Seats {
    strangers: BTreeMap<u64, Socket>,
    guests: BTreeMap<u64, Socket>,
}

/// A connection's place among those, until this is dropped.
pub struct Seat<'a> {
    seats: &'a Mutex<Seats>,
    number: u64,
}

fn cut(socket: &Socket) {
    let _ = net::shutdown(socket.as_fd(), Shutdown::Both);
}

impl Seat<'_> {
    /// The peer has introduced itself. Returns whether it can stay.
    pub fn admit(&self, most_guests: usize) -> bool {
        let mut seats = lock(self.seats);
        let socket =
            seats.strangers.remove(&self.number).filter(|_| seats.guests.len() < most_guests);
        socket.map(|socket| seats.guests.insert(self.number, socket)).is_some()
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut seats = lock(self.seats);
        seats.strangers.remove(&self.number).or(seats.guests.remove(&self.number)).inspect(cut);
    }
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
        let greet = move |stream: Arc<UnixStream>, seat: &Seat| {
            if hello::exchange(&stream, version, Some(attachment.as_fd())).is_ok()
                && seat.admit(MOST_CONNECTIONS)
            {
                let service = open();
                answer(Wire::plain(stream.clone()), None, &service);
                let _ = stream
                    .set_read_timeout(None)
                    .and_then(|()| io::copy(&mut &*stream, &mut io::sink()));
            }
        };
        Self::accepting(socket::listen(&path)?.into(), Some(path), greet)
    }

    pub(crate) fn accepting<Stream: From<OwnedFd> + AsFd + Send + Sync + 'static>(
        listener: OwnedFd,
        path: Option<PathBuf>,
        serve: impl Fn(Arc<Stream>, &Seat) + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let listener = Arc::new(listener);
        let mut server = Self { path, listener: Arc::clone(&listener), acceptor: None };
        server.acceptor = Some(builder().spawn(move || accept(&listener, &serve))?);
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.path.as_ref().map(fs::remove_file);
        let _ = net::shutdown(&self.listener, Shutdown::Both);
        let _ = self.acceptor.take().map(JoinHandle::join);
    }
}

fn accept<Stream: From<OwnedFd> + AsFd + Send + Sync + 'static>(
    listener: &OwnedFd,
    serve: &(impl Fn(Arc<Stream>, &Seat) + Sync),
) {
    let seats = &Mutex::new(Seats::default());
    thread::scope(|scope| {
        for number in 0.. {
            let stream = match net::accept_with(listener, SocketFlags::CLOEXEC) {
                Ok(socket) => Arc::new(Stream::from(socket)),
                // It has been shut down.
                Err(Errno::INVAL) => break,
                Err(_) => {
                    thread::sleep(ACCEPTING_PAUSE);
                    continue;
                }
            };
            let mut all = lock(seats);
            if all.strangers.len() >= MOST_STRANGERS {
                all.strangers.pop_first().inspect(|(_, socket)| cut(socket));
            }
            all.strangers.insert(number, stream.clone());
            drop(all);
            let seat = Seat { seats, number };
            let _ = builder().spawn_scoped(scope, move || serve(stream, &seat));
        }
        let all = lock(seats);
        all.strangers.values().chain(all.guests.values()).for_each(cut);
    });
}
