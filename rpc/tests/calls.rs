//! A server and its clients, on real sockets.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Condvar, Mutex};
use std::thread;
use std::time::Duration;

use pagewell_rpc::{Call, Client, Error, Server, Service};

const PATIENCE: Duration = Duration::from_secs(20);

/// Answers a number once all lower ones have been answered.
struct InOrder {
    next: Mutex<u32>,
    turn: Condvar,
    ended: Sender<()>,
}

impl Service for InOrder {
    type Request = u32;
    type Reply = u32;

    fn call(&self, number: u32, _: &mut Call) -> u32 {
        let next = self.next.lock().unwrap();
        let (mut next, wait) =
            self.turn.wait_timeout_while(next, PATIENCE, |next| *next < number).unwrap();
        assert!(!wait.timed_out());
        *next += 1;
        self.turn.notify_all();
        number * 2
    }
}

impl Drop for InOrder {
    fn drop(&mut self) {
        let _ = self.ended.send(());
    }
}

fn start(path: &Path) -> std::io::Result<(Server, Receiver<()>)> {
    let (ended, endings) = channel();
    let open = move || InOrder { next: Mutex::new(0), turn: Condvar::new(), ended: ended.clone() };
    Ok((Server::start(path, 3, File::open("/dev/null")?.into(), open)?, endings))
}

#[test]
fn a_call_that_waits_holds_up_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let deep = folder.path().join("d".repeat(200));
    fs::create_dir(&deep).unwrap();
    let path = deep.join("socket");
    let (server, endings) = start(&path).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    let (client, attachment) = Client::connect(&path, 3).unwrap();
    assert!(attachment.is_some());
    thread::scope(|scope| {
        for number in (0..40u32).rev() {
            let client = &client;
            scope.spawn(move || assert_eq!(client.call::<u32>(&number).unwrap(), number * 2));
        }
    });
    drop(server);
    endings.recv_timeout(PATIENCE).unwrap();
    assert!(matches!(client.call::<u32>(&0u32), Err(Error::Closed)));
    assert!(!path.exists());
}

#[test]
fn a_peer_that_sends_nonsense_keeps_its_service_until_it_leaves() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let (_server, endings) = start(&path).unwrap();
    let mut stream = UnixStream::connect(&path).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"PWRP\x03\0\0\0\xff\xff\xff\xff\0\0\0\0").unwrap();
    assert_eq!(stream.read_to_end(&mut Vec::new()).unwrap(), 8);
    assert!(endings.recv_timeout(Duration::from_millis(100)).is_err());
    drop(stream);
    endings.recv_timeout(PATIENCE).unwrap();
    assert!(matches!(Client::connect(&path, 4), Err(Error::Version { ours: 4, theirs: 3 })));
}

#[test]
fn only_the_socket_of_a_dead_server_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    drop(UnixListener::bind(&path).unwrap());
    let server = start(&path).unwrap();
    assert!(start(&path).is_err());
    assert!(Client::connect(&path, 3).is_ok());
    drop(server);
    fs::write(&path, "mine").unwrap();
    assert!(start(&path).is_err());
    assert_eq!(fs::read(&path).unwrap(), b"mine");
}
