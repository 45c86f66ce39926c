//! Streams, limits and keys, over TCP on loopback.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use pagewell_rpc::tls::{Authority, Credentials, Key, Terms};
use pagewell_rpc::{
    CALLER_WINDOW_BYTES, Call, Cancellation, Client, Error, Limits, MOST_CALLS, MOST_STRANGERS,
    SERVER_WINDOW_BYTES, Server, Service,
};
use serde::{Deserialize, Serialize};

const PATIENCE: Duration = Duration::from_secs(30);
const MOST_CONNECTIONS: usize = 8;

#[derive(Serialize, Deserialize)]
enum Request {
    Double(u64),
    /// Sends each item back, and replies with their number.
    Echo,
    /// Sends items of this length until it cannot.
    Pour(usize),
    /// Takes no item, and waits until the call is given up.
    Sleep,
}

#[derive(Default)]
struct Counts {
    poured_bytes: AtomicUsize,
    given_up: AtomicUsize,
}

struct Tester(Arc<Counts>);

impl Service for Tester {
    type Request = Request;
    type Reply = u64;

    fn call(&self, request: Request, call: &mut Call) -> u64 {
        match request {
            Request::Double(number) => return number * 2,
            Request::Echo => {
                return std::iter::from_fn(|| {
                    call.receive().unwrap().map(|item| call.send(&item).unwrap())
                })
                .count() as u64;
            }
            Request::Pour(length) => {
                while call.send(&vec![7; length]).is_ok() {
                    self.0.poured_bytes.fetch_add(length, SeqCst);
                }
            }
            Request::Sleep => until(|| call.limits().check().is_err()),
        }
        self.0.given_up.fetch_add(1, SeqCst) as u64
    }
}

#[track_caller]
fn until(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE);
        thread::sleep(Duration::from_millis(5));
    }
}

fn key(signer: &Authority, trusted: &Authority, role: &str) -> Credentials {
    let (certificate, secret) = signer.issue(role);
    Credentials::parse(&trusted.certificate(), &(certificate + &secret)).unwrap()
}

struct Site {
    authority: Authority,
    user: Credentials,
    address: String,
    counts: Arc<Counts>,
    server: Server,
}

impl Site {
    fn new() -> Self {
        let (authority, counts) = (Authority::generate(), Arc::<Counts>::default());
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, shared) = (listener.local_addr().unwrap().to_string(), Arc::clone(&counts));
        let terms = Terms { version: 3, most_connections: MOST_CONNECTIONS };
        let server =
            Server::listen(listener, &key(&authority, &authority, "server"), terms, move |peer| {
                peer.identity
                    .has_role("user")
                    .then(|| Tester(Arc::clone(&shared)))
                    .ok_or(Error::Refused)
            });
        Self {
            user: key(&authority, &authority, "user"),
            authority,
            address,
            counts,
            server: server.unwrap(),
        }
    }

    fn dial(&self) -> Result<Client, Error> {
        Client::dial(&self.address, "server", &self.user, 3, PATIENCE)
    }

    fn serves(&self) -> bool {
        self.dial().unwrap().call(&Request::Double(4)) == Ok(8u64)
    }

    /// A connection that has proved its key and been welcomed.
    fn raw(&self) -> rustls::StreamOwned<rustls::ClientConnection, TcpStream> {
        let name = "server.pagewell.invalid".try_into().unwrap();
        let session = rustls::ClientConnection::new(Arc::clone(&self.user.client), name).unwrap();
        let mut stream = rustls::StreamOwned::new(session, self.stranger());
        stream.write_all(b"PWRP\x03\0\0\0").unwrap();
        stream.read_exact(&mut [0; 9]).unwrap();
        stream
    }

    fn stranger(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }
}

fn is_closed(mut stream: impl Read) -> bool {
    stream.read_to_end(&mut Vec::new()).map_err(|error| error.kind())
        != Err(std::io::ErrorKind::WouldBlock)
}

fn frame(call: u32, kind: u32, length: usize, body: &[u8]) -> Vec<u8> {
    [[length as u32, call, kind, 0].map(u32::to_le_bytes).as_flattened(), body].concat()
}

#[test]
fn items_of_any_length_arrive_whole_while_other_calls_go_on() {
    let site = Site::new();
    let client = site.dial().unwrap();
    thread::scope(|scope| {
        for seed in 0..4 {
            let client = &client;
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                let mut call = client.begin(&Request::Echo, Limits::within(4 * PATIENCE)).unwrap();
                for length in
                    [0, 1, 70_000, SERVER_WINDOW_BYTES, 2 * SERVER_WINDOW_BYTES + seed as usize, 5]
                {
                    let mut item = vec![0; length];
                    random.fill(&mut item);
                    call.send(&item).unwrap();
                    assert_eq!(client.call(&Request::Double(seed)), Ok(seed * 2));
                    assert!(call.receive().unwrap() == Some(item));
                }
                call.end().unwrap();
                assert_eq!(call.finish(), Ok(6u64));
            });
        }
    });
}

#[test]
fn a_stream_that_is_not_read_stops_its_sender_and_no_other_call() {
    let site = Site::new();
    let (client, poured) = (site.dial().unwrap(), || site.counts.poured_bytes.load(SeqCst));
    let mut call = client.begin(&Request::Pour(100_000), Limits::within(PATIENCE)).unwrap();
    until(|| {
        client.call(&Request::Double(1)) == Ok(2u64) && poured() >= CALLER_WINDOW_BYTES - 100_000
    });
    (0..200).for_each(|_| assert_eq!(client.call(&Request::Double(1)), Ok(2u64)));
    assert!(poured() <= CALLER_WINDOW_BYTES + 100_000);
    (0..100).for_each(|_| assert_eq!(call.receive().unwrap().unwrap().len(), 100_000));
    drop(call);
    until(|| {
        client.call(&Request::Double(1)) == Ok(2u64) && site.counts.given_up.load(SeqCst) == 1
    });
}

#[test]
fn a_deadline_or_a_cancellation_ends_a_call_at_both_ends_and_frees_its_place() {
    let site = Site::new();
    let client = site.dial().unwrap();
    let mut late =
        client.begin(&Request::Sleep, Limits::within(Duration::from_millis(300))).unwrap();
    until(|| site.counts.given_up.load(SeqCst) == 1);
    assert_eq!(late.send(b"more"), Err(Error::Late));

    let cancellation = Cancellation::default();
    let limits = Limits { cancellation: Some(cancellation.clone()), ..Limits::within(PATIENCE) };
    let calls: Vec<_> =
        (1..MOST_CALLS).map(|_| client.begin(&Request::Sleep, limits.clone()).unwrap()).collect();
    let one_more = client.begin(&Request::Sleep, Limits::within(Duration::from_millis(100)));
    assert_eq!(one_more.err(), Some(Error::Late));
    cancellation.cancel();
    calls.into_iter().for_each(|call| assert_eq!(call.finish::<u64>(), Err(Error::Cancelled)));
    assert_eq!(client.call(&Request::Double(1)), Ok(2u64));
    until(|| site.counts.given_up.load(SeqCst) == MOST_CALLS);
}

#[test]
fn a_stream_that_is_cut_does_not_look_finished() {
    let site = Site::new();
    let mut call =
        site.dial().unwrap().begin(&Request::Pour(1000), Limits::within(PATIENCE)).unwrap();
    assert!(call.receive().unwrap().is_some());
    drop(site.server);
    assert_eq!(
        std::iter::repeat_with(|| call.receive()).find(|item| !matches!(item, Ok(Some(_)))),
        Some(Err(Error::Closed))
    );
}

#[test]
fn a_slow_server_is_waited_for_and_a_silent_one_is_not() {
    let (site, silence) = (Site::new(), Duration::from_secs(2));
    let front = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, frozen) = (front.local_addr().unwrap().to_string(), Cancellation::default());
    let (behind, is_frozen) = (site.stranger(), frozen.clone());
    thread::spawn(move || {
        let (before, mut buffer) = (front.accept().unwrap().0, [0; 4096]);
        let mut back = (behind.try_clone().unwrap(), before.try_clone().unwrap());
        thread::spawn(move || std::io::copy(&mut back.0, &mut back.1));
        while let Ok(length @ 1..) = (&before).read(&mut buffer) {
            (&behind)
                .write_all(&buffer[..if is_frozen.is_cancelled() { 0 } else { length }])
                .unwrap();
        }
    });
    let client = Client::dial(&address, "server", &site.user, 3, silence).unwrap();
    let slow = client.begin(&Request::Sleep, Limits::within(3 * silence)).unwrap().finish::<u64>();
    assert!(matches!(slow, Ok(0) | Err(Error::Late)), "{slow:?}");
    frozen.cancel();
    assert_eq!(client.call::<u64>(&Request::Double(1)), Err(Error::Silent));
}

#[test]
fn each_end_needs_a_key_of_the_authority_for_its_role() {
    let (site, other) = (Site::new(), Authority::generate());
    let dial = |role, key: &Credentials, version| {
        Client::dial(&site.address, role, key, version, PATIENCE).err()
    };
    assert_eq!(dial("server", &key(&other, &site.authority, "user"), 3), Some(Error::Refused));
    assert_eq!(
        dial("server", &key(&site.authority, &site.authority, "guest"), 3),
        Some(Error::Refused)
    );
    assert_eq!(dial("server", &key(&site.authority, &other, "user"), 3), Some(Error::WrongKey));
    assert_eq!(dial("manager", &site.user, 3), Some(Error::WrongKey));
    assert_eq!(dial("server", &site.user, 4), Some(Error::Version { ours: 4, theirs: 3 }));
    let mut plain = site.stranger();
    plain.write_all(b"PWRP\x03\0\0\0").unwrap();
    assert!(is_closed(plain) && site.serves());
}

#[test]
fn bad_frames_and_silence_end_only_their_own_connection() {
    let site = Site::new();
    let sleep = |call| frame(call, 0, 1, &[3]);
    let flood = [
        sleep(1),
        frame(1, 2, SERVER_WINDOW_BYTES, &vec![0; SERVER_WINDOW_BYTES]),
        frame(1, 2, 0, &[]),
    ];
    let inputs = [
        frame(1, 0, 1 << 30, &[]),
        frame(1, 0, 100, &[0; 10]),
        frame(1, 99, 0, &[]),
        frame(1, 0, 1, &[200]),
        flood.concat(),
        (0..=MOST_CALLS as u32).flat_map(sleep).collect(),
    ];
    let silent = site.stranger();
    let streams = inputs.map(|bytes| {
        let mut stream = site.raw();
        stream.write_all(&bytes).unwrap();
        stream
    });
    assert!(site.serves() && is_closed(silent) && streams.into_iter().all(is_closed));
}

#[test]
fn too_many_connections_are_refused_while_others_are_served() {
    let site = Site::new();
    let strangers: Vec<_> = (0..MOST_STRANGERS + 50).map(|_| site.stranger()).collect();
    let mut clients: Vec<_> = (0..MOST_CONNECTIONS).map(|_| site.dial().unwrap()).collect();
    // They have been cut off to make room, and not for their silence.
    strangers[49].set_nonblocking(true).unwrap();
    assert!(is_closed(&strangers[49]));
    assert_eq!(site.dial().err(), Some(Error::Crowded));
    assert_eq!(clients.pop().unwrap().call(&Request::Double(1)), Ok(2u64));
    until(|| site.dial().is_ok());
}

#[test]
fn patience_ends_the_wait_for_a_peer_that_only_answers_pings() {
    let site = Site::new();
    let mut call = site.dial().unwrap().begin(&Request::Sleep, Limits::default()).unwrap();
    call.set_patience(Duration::from_millis(100));
    assert_eq!(call.receive(), Err(Error::Late));
    assert_eq!(
        std::iter::repeat_with(|| call.send(&[0; 1 << 16])).find_map(Result::err),
        Some(Error::Late)
    );
}

#[test]
fn ends_with_keys_of_their_own_see_each_others_and_a_server_is_pinned() {
    let [server, friend, other] = [(); 3].map(|()| Key::generate());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, known) = (listener.local_addr().unwrap().to_string(), friend.public());
    let terms = Terms { version: 3, most_connections: MOST_CONNECTIONS };
    let _server = Server::listen(listener, &server.credentials(known), terms, move |peer| {
        let is_known = peer.identity.public_key() == Some(known);
        is_known.then(|| Tester(Arc::default())).ok_or(Error::Refused)
    });
    let call = |key: &Key, expected: &Key| {
        Client::dial(&address, "any", &key.credentials(expected.public()), 3, PATIENCE)?
            .call::<u64>(&Request::Double(4))
    };
    assert_eq!(call(&Key::parse(&friend.secret()).unwrap(), &server), Ok(8));
    assert_eq!(call(&other, &server), Err(Error::Refused));
    assert_eq!(call(&friend, &other), Err(Error::WrongKey));
}
