//! TCP, on which both ends prove a key. There is no other way to use TCP.
//!
//! Each end trusts one [`Authority`] and nothing else. That signs a key for a role. Or each has a [`Key`] of its
//! own, which the others have been told of.

mod keys;
mod pinned;

use std::io::{self, IoSlice, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use rustix::net::sockopt;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConnection, ServerConnection};

use crate::answer::{Service, answer};
use crate::cipher::Cipher;
use crate::hello::{self, Hello};
use crate::server::Seat;
use crate::wire::Wire;
use crate::{Client, Error, Server};
pub use keys::{Authority, Credentials, Fingerprint, Identity, name_of};
pub use pinned::{Key, PublicKey};

/// How long a server waits for the rest of a frame.
const CUT_PATIENCE: Duration = Duration::from_secs(10);
/// The kernel probes an idle peer after this long, as often again, and gives up after so many probes.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const PROBES: u32 = 5;
const BACKLOG: i32 = 4096;

/// What a server says after its hello, in one byte.
const WELCOME: u8 = 0;
const REFUSED: u8 = 1;
const CROWDED: u8 = 2;

/// Who has connected to a server.
#[derive(Clone)]
pub struct Peer {
    /// The key that it has proved.
    pub identity: Identity,
    /// Where it has connected from.
    pub address: SocketAddr,
    stream: Weak<TcpStream>,
}

/// Whom a server serves.
pub struct Terms {
    /// That of the protocol.
    pub version: u32,
    /// A further peer is told that there are too many.
    pub most_connections: usize,
}

impl Peer {
    /// Whether it has not left yet.
    pub fn is_connected(&self) -> bool {
        self.stream.strong_count() > 0
    }

    /// Ends its connection.
    pub fn cut_off(&self) {
        let _ = self.stream.upgrade().map(|stream| stream.shutdown(std::net::Shutdown::Both));
    }
}

/// Returns the wire and the peer's certificate.
fn secure(
    stream: &Arc<TcpStream>,
    session: rustls::Connection,
    deadline: Instant,
) -> Result<(Wire, CertificateDer<'static>), Error> {
    stream.set_nodelay(true)?;
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, PROBE_INTERVAL)?;
    sockopt::set_tcp_keepintvl(stream, PROBE_INTERVAL)?;
    sockopt::set_tcp_keepcnt(stream, PROBES)?;
    let (cipher, certificate) = Cipher::establish(session, stream, deadline)?;
    Ok((Wire { socket: stream.clone(), cipher: Some(cipher) }, certificate))
}

fn say(wire: &Wire, bytes: &[u8]) -> Result<(), Error> {
    wire.send(&mut [IoSlice::new(bytes)], |_| Err(Error::Silent))
}

/// The hello, and `N` more bytes. The peer sends no more until it has had an answer.
fn hear<const N: usize>(wire: &Wire, deadline: Instant) -> Result<(Hello, [u8; N]), Error> {
    let (mut heard, mut hello) = (Vec::new(), Hello::default());
    wire.set_patience(crate::outlet::TICK)?;
    // It may have come with the end of the handshake.
    wire.cipher
        .as_ref()
        .map_or(Ok(()), |cipher| cipher.open(&[], |bytes| Ok(heard.write_all(bytes)?)))?;
    let wanted = size_of::<Hello>() + N;
    while heard.len() < wanted {
        wire.receive(&mut [0; 1024], |bytes| Ok(heard.write_all(bytes)?))?;
        if heard.len() < wanted && Instant::now() >= deadline {
            return Err(Error::Silent);
        }
    }
    let (first, rest) = heard.split_at(size_of::<Hello>());
    hello.as_flattened_mut().copy_from_slice(first);
    Ok((hello, rest.try_into().map_err(|_| Error::Garbled)?))
}

impl Client {
    /// Connects to the server at `address`, which must have a key for `role`.
    ///
    /// Calls fail if it shows no sign of life for as long as `silence`.
    pub fn dial(
        address: &str,
        role: &str,
        credentials: &Credentials,
        version: u32,
        silence: Duration,
    ) -> Result<Self, Error> {
        let mut stream = Err(io::Error::other("the name has no address"));
        for address in address.to_socket_addrs()? {
            stream = stream.or_else(|_| TcpStream::connect_timeout(&address, silence));
        }
        let session = ClientConnection::new(Arc::clone(&credentials.client), keys::name_of(role))?;
        let deadline = Instant::now() + silence;
        let (wire, _) = secure(&Arc::new(stream?), session.into(), deadline)?;
        // If the key is refused this may fail, and what has come says why.
        let _ = say(&wire, hello::of(version).as_flattened());
        let (hello, [verdict]) = hear(&wire, deadline)?;
        hello::check(hello, version)?;
        match verdict {
            WELCOME => Self::over(wire, Some(silence)),
            CROWDED => Err(Error::Crowded),
            _ => Err(Error::Refused),
        }
    }
}

impl Server {
    /// Serves each peer that proves a key, and for which `open` has a service. It can fail with [`Error::Crowded`] or [`Error::Refused`].
    pub fn listen<S: Service>(
        listener: TcpListener,
        credentials: &Credentials,
        Terms { version, most_connections }: Terms,
        open: impl Fn(Peer) -> Result<S, Error> + Send + Sync + 'static,
    ) -> io::Result<Self> {
        rustix::net::listen(&listener, BACKLOG)?;
        let config = Arc::clone(&credentials.server);
        let greet = move |stream: Arc<TcpStream>, seat: &Seat| -> Result<(), Error> {
            let deadline = Instant::now() + hello::PATIENCE;
            let (wire, certificate) =
                secure(&stream, ServerConnection::new(Arc::clone(&config))?.into(), deadline)?;
            let (hello, []) = hear(&wire, deadline)?;
            let (identity, address) = (Identity::new(certificate), stream.peer_addr()?);
            let peer = Peer { identity, address, stream: Arc::downgrade(&stream) };
            let admit =
                |service| seat.admit(most_connections).then_some(service).ok_or(Error::Crowded);
            let service = hello::check(hello, version).and_then(|()| open(peer)).and_then(admit);
            let verdict = match service {
                Ok(_) => WELCOME,
                Err(Error::Crowded) => CROWDED,
                Err(_) => REFUSED,
            };
            say(&wire, &[hello::of(version).as_flattened(), &[verdict]].concat())?;
            if let Ok(service) = service {
                answer(wire, Some(CUT_PATIENCE), &service);
            }
            Ok(())
        };
        Self::accepting(listener.into(), None, move |stream, seat| drop(greet(stream, seat)))
    }
}
