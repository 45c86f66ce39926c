//! Counts words in a Redis server of our own, on loopback, with as many commands in flight as it takes.

use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use super::Sizes;
use super::input::{digest, word};

pub const PROGRAM: &str = "redis-server";
const PATIENCE: Duration = Duration::from_secs(60);

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn start(folder: &Path) -> io::Result<(Server, TcpStream)> {
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    // With it, no other server that has taken the port meanwhile is written to.
    let password = format!("{:x}", fastrand::u128(..));
    let mut command = Command::new(PROGRAM);
    command.arg("-").current_dir(folder).stdin(Stdio::piped()).stdout(Stdio::null());
    let mut server = Server(command.spawn()?);
    writeln!(
        server.0.stdin.take().expect("it is piped"),
        "bind 127.0.0.1\nport {}\nsave \"\"\nrequirepass {password}",
        address.port()
    )?;
    let deadline = Instant::now() + PATIENCE;
    let mut stream = loop {
        match TcpStream::connect(address) {
            Err(_) if Instant::now() < deadline && server.0.try_wait()?.is_none() => {
                thread::sleep(Duration::from_millis(10))
            }
            stream => break stream?,
        }
    };
    stream.set_read_timeout(Some(PATIENCE))?;
    write!(stream, "AUTH {password}\r\n")?;
    let mut answer = String::new();
    BufReader::new(&stream).read_line(&mut answer)?;
    answer
        .starts_with("+OK")
        .then_some((server, stream))
        .ok_or_else(|| io::Error::other("Redis has not started"))
}

/// Returns the seconds and the digest. The counts are taken from the replies, and not fetched again.
pub fn count(folder: &Path, Sizes { rows, groups }: Sizes) -> io::Result<(f64, u64)> {
    let (_server, stream) = start(folder)?;
    let start = Instant::now();
    thread::scope(|scope| {
        scope.spawn(|| {
            let (mut out, mut letters) = (BufWriter::with_capacity(1 << 16, &stream), [0; 16]);
            for index in 0..rows {
                let word = word(index, groups, &mut letters);
                write!(out, "*2\r\n$4\r\nINCR\r\n${}\r\n", word.len())?;
                out.write_all(word).and_then(|()| out.write_all(b"\r\n"))?;
            }
            out.flush()
        });
        let (mut replies, mut line, mut letters, mut all) =
            (BufReader::with_capacity(1 << 16, &stream), String::new(), [0; 16], 0u64);
        for index in 0..rows {
            line.clear();
            replies.read_line(&mut line)?;
            let count = line
                .trim_matches([':', '\r', '\n'])
                .parse::<u64>()
                .map_err(|_| io::Error::other(format!("Redis has answered {line:?}")))?;
            let first = word(index, groups, &mut letters)[0].into();
            all = all + digest(first, count) - if count > 1 { digest(first, count - 1) } else { 0 };
        }
        Ok((start.elapsed().as_secs_f64(), all))
    })
}
