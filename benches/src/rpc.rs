//! Streams and calls over loopback, beside the same bytes with nothing but TLS, or nothing but TCP.

use std::io::{self, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use pagewell_rpc::tls::{Authority, Credentials, Terms};
use pagewell_rpc::{Call, Client, Limits, Server, Service};
use rustls::{ClientConnection, ServerConnection, StreamOwned};
use serde::{Deserialize, Serialize};

use crate::outcome::{Outcome, Unit};

const ROLE: &str = "bench";
const PAGE_BYTES: usize = 2 << 20;
const CALLS: u64 = 20_000;
/// rustls alone reads 4 KiB at a time, which would make a weak baseline.
const BUFFER_BYTES: usize = 256 << 10;

#[derive(Serialize, Deserialize)]
enum Request {
    Pages(u64),
    Echo(u64),
}

struct Pages(Vec<u8>);

impl Service for Pages {
    type Request = Request;
    type Reply = u64;

    fn call(&self, request: Request, call: &mut Call) -> u64 {
        match request {
            Request::Pages(count) => {
                (0..count).take_while(|_| call.send(&self.0).is_ok()).count() as u64
            }
            Request::Echo(number) => number,
        }
    }
}

struct Buffered(BufReader<TcpStream>);

impl Read for Buffered {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.0.read(bytes)
    }
}

impl Write for Buffered {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.get_mut().write(bytes)
    }

    fn write_vectored(&mut self, pieces: &[io::IoSlice]) -> io::Result<usize> {
        self.0.get_mut().write_vectored(pieces)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

fn page() -> Vec<u8> {
    let mut page = vec![0; PAGE_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut page);
    page
}

fn ensure(is_right: bool) -> io::Result<()> {
    is_right.then_some(()).ok_or_else(|| io::Error::other("other bytes have come than were sent"))
}

fn connect() -> io::Result<(Credentials, Client, Server)> {
    let authority = Authority::generate();
    let (certificate, secret) = authority.issue(ROLE);
    let credentials = Credentials::parse(&authority.certificate(), &(certificate + &secret))
        .map_err(io::Error::other)?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (address, terms) =
        (listener.local_addr()?.to_string(), Terms { version: 1, most_connections: 1 });
    let server = Server::listen(listener, &credentials, terms, |_| Ok(Pages(page())))?;
    let client = Client::dial(&address, ROLE, &credentials, 1, Duration::from_secs(60))
        .map_err(io::Error::other)?;
    Ok((credentials, client, server))
}

/// The seconds of `ask`, on a connection that is set up and that `serve` answers.
fn bare(
    credentials: Option<&Credentials>,
    serve: impl FnOnce(&mut dyn Stream) -> io::Result<()> + Send,
    ask: impl FnOnce(&mut dyn Stream) -> io::Result<()>,
) -> io::Result<f64> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let buffered = |stream: TcpStream| {
        stream.set_nodelay(true).map(|()| Buffered(BufReader::with_capacity(BUFFER_BYTES, stream)))
    };
    let (near, far) =
        (buffered(TcpStream::connect(listener.local_addr()?)?)?, buffered(listener.accept()?.0)?);
    let [mut near, mut far]: [Box<dyn Stream>; 2] = match credentials {
        None => [Box::new(near), Box::new(far)],
        Some(Credentials { client, server, .. }) => {
            let client = ClientConnection::new(client.clone(), pagewell_rpc::tls::name_of(ROLE))
                .map_err(io::Error::other)?;
            let mut server = ServerConnection::new(server.clone()).map_err(io::Error::other)?;
            server.set_buffer_limit(Some(BUFFER_BYTES));
            [Box::new(StreamOwned::new(client, near)), Box::new(StreamOwned::new(server, far))]
        }
    };
    thread::scope(|scope| {
        scope.spawn(move || {
            far.write_all(&[0])
                .and_then(|()| far.read_exact(&mut [0]))
                .and_then(|()| serve(&mut *far))
                .and_then(|()| far.flush())
        });
        near.read_exact(&mut [0])?;
        let start = Instant::now();
        let seconds = near
            .write_all(&[0])
            .and_then(|()| ask(&mut *near))
            .map(|()| start.elapsed().as_secs_f64());
        drop(near);
        seconds
    })
}

/// Streams `data_bytes` in each round.
pub fn stream(name: &'static str, data_bytes: u64, rounds: usize) -> io::Result<Vec<Outcome>> {
    let ((credentials, client, _server), page) = (connect()?, page());
    let count = data_bytes.div_ceil(PAGE_BYTES as u64);
    let round = |_| {
        let (start, mut last) = (Instant::now(), Vec::new());
        let mut call =
            client.begin(&Request::Pages(count), Limits::default()).map_err(io::Error::other)?;
        for _ in 0..count {
            last = call.receive().map_err(io::Error::other)?.unwrap_or_default();
        }
        let ours = start.elapsed().as_secs_f64();
        ensure(last == page)?;
        let theirs = bare(
            Some(&credentials),
            |stream| (0..count).try_for_each(|_| stream.write_all(&page)),
            |stream| (0..count).try_for_each(|_| stream.read_exact(&mut last)),
        )?;
        ensure(last == page)
            .map(|()| [ours, theirs].map(|seconds| (count * PAGE_BYTES as u64) as f64 / seconds))
    };
    let rounds = (0..rounds).map(round).collect::<io::Result<Vec<_>>>()?;
    Ok(vec![Outcome::new(name, "tls", Unit::BytesPerSecond, &rounds)])
}

/// Has one number echoed at a time.
pub fn small_calls(name: &'static str, rounds: usize) -> io::Result<Vec<Outcome>> {
    let (credentials, client, _server) = connect()?;
    let echo = |stream: &mut dyn Stream| {
        let mut bytes = [0; 8];
        (0..CALLS)
            .try_for_each(|_| stream.read_exact(&mut bytes).and_then(|()| stream.write_all(&bytes)))
    };
    let ask = |stream: &mut dyn Stream| {
        (0..CALLS).try_for_each(|number| {
            let mut bytes = number.to_le_bytes();
            stream.write_all(&bytes).and_then(|()| stream.read_exact(&mut bytes))?;
            ensure(bytes == number.to_le_bytes())
        })
    };
    let (mut over_tls, mut over_tcp) = (Vec::new(), Vec::new());
    for _ in 0..rounds {
        let start = Instant::now();
        (0..CALLS)
            .try_for_each(|number| ensure(client.call(&Request::Echo(number)) == Ok(number)))?;
        let ours = start.elapsed().as_secs_f64();
        over_tls.push(
            [ours, bare(Some(&credentials), echo, ask)?].map(|seconds| seconds / CALLS as f64),
        );
        over_tcp.push([ours, bare(None, echo, ask)?].map(|seconds| seconds / CALLS as f64));
    }
    Ok(vec![
        Outcome::new(name, "tls", Unit::Seconds, &over_tls),
        Outcome::new(name, "tcp", Unit::Seconds, &over_tcp),
    ])
}
