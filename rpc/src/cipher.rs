//! A TLS session. Its lock is never held while the socket is waited for.

use std::io::{self, BufRead, IoSlice, Write};
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::sync::Mutex;
use std::time::Instant;

use rustix::event::PollFlags;
use rustls::pki_types::CertificateDer;

use crate::outlet::{Outlet, TICK, is_ready};
use crate::{Error, lock};

/// The most that is encrypted before it is sent.
const BATCH_BYTES: usize = 256 << 10;

pub struct Cipher(Mutex<rustls::Connection>);

impl From<rustls::Error> for Error {
    fn from(error: rustls::Error) -> Self {
        match error {
            rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented => {
                Self::WrongKey
            }
            rustls::Error::AlertReceived(_) => Self::Refused,
            _ => Self::Garbled,
        }
    }
}

impl Cipher {
    /// Runs the handshake, and returns the peer's certificate too.
    pub fn establish(
        mut session: rustls::Connection,
        mut stream: &TcpStream,
        deadline: Instant,
    ) -> Result<(Self, CertificateDer<'static>), Error> {
        let mut outlet = Outlet(stream.as_fd());
        loop {
            // A new socket has room for a handshake.
            while session.wants_write() {
                session.write_tls(&mut outlet)?;
            }
            if !session.is_handshaking() {
                break;
            }
            if is_ready(outlet.0, PollFlags::IN, TICK) {
                (session.read_tls(&mut stream)? > 0).then_some(()).ok_or(Error::Closed)?;
                session
                    .process_new_packets()
                    .inspect_err(|_| drop(session.write_tls(&mut outlet)))?;
            }
            (Instant::now() < deadline).then_some(()).ok_or(Error::Silent)?;
        }
        session.set_buffer_limit(Some(BATCH_BYTES));
        let certificate = session.peer_certificates().and_then(|chain| chain.first().cloned());
        Ok((Self(Mutex::new(session)), certificate.ok_or(Error::WrongKey)?))
    }

    /// Decrypts `bytes`, and hands them to `take`.
    pub fn open(
        &self,
        mut bytes: &[u8],
        mut take: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut session = lock(&self.0);
        loop {
            let mut reader = session.reader();
            while let Ok(plain @ [_, ..]) = reader.fill_buf() {
                let length = plain.len();
                take(plain)?;
                reader.consume(length);
            }
            if bytes.is_empty() {
                return Ok(());
            }
            (session.read_tls(&mut bytes)? > 0).then_some(()).ok_or(Error::Closed)?;
            session.process_new_packets()?;
        }
    }

    /// Takes some of `pieces`, and returns whether all have been sent.
    pub fn send_some(&self, pieces: &mut &mut [IoSlice], outlet: &mut Outlet) -> io::Result<bool> {
        let mut session = lock(&self.0);
        if !session.wants_write() {
            let taken = session.writer().write_vectored(pieces)?;
            IoSlice::advance_slices(pieces, taken);
        }
        session.write_tls(outlet)?;
        Ok(pieces.is_empty() && !session.wants_write())
    }
}
