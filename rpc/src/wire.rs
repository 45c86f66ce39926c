//! The bytes of a connection, plain or under TLS. One thread can receive while another sends.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{self, RecvFlags, Shutdown};

use crate::Error;
use crate::outlet::{Outlet, TICK, is_ready};

pub struct Wire {
    pub socket: Arc<dyn AsFd + Send + Sync>,
    #[cfg(feature = "tls")]
    pub cipher: Option<crate::cipher::Cipher>,
}

impl Wire {
    pub fn plain(socket: Arc<dyn AsFd + Send + Sync>) -> Self {
        Self {
            socket,
            #[cfg(feature = "tls")]
            cipher: None,
        }
    }

    /// How long [`Wire::receive`] waits.
    pub fn set_patience(&self, patience: Duration) -> Result<(), Error> {
        Ok(sockopt::set_socket_timeout(self.socket.as_fd(), Timeout::Recv, Some(patience))?)
    }

    pub fn shut(&self, how: Shutdown) {
        let _ = net::shutdown(self.socket.as_fd(), how);
    }

    pub fn has_room(&self, patience: Duration) -> bool {
        is_ready(self.socket.as_fd(), PollFlags::OUT, patience)
    }

    /// Hands what has come to `take`, and returns whether anything had.
    pub fn receive(
        &self,
        buffer: &mut [u8],
        mut take: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<bool, Error> {
        let bytes = match net::recv(self.socket.as_fd(), &mut *buffer, RecvFlags::empty()) {
            Ok((0, _)) => return Err(Error::Closed),
            Ok((length, _)) => &buffer[..length],
            Err(Errno::AGAIN | Errno::INTR) => return Ok(false),
            Err(error) => return Err(error.into()),
        };
        #[cfg(feature = "tls")]
        if let Some(cipher) = &self.cipher {
            return cipher.open(bytes, take).map(|()| true);
        }
        take(bytes).map(|()| true)
    }

    /// Sends all of `pieces`. While the peer takes nothing, `check` is told for how many ticks it has not.
    pub fn send(
        &self,
        mut pieces: &mut [IoSlice],
        mut check: impl FnMut(u32) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut ticks = 0;
        loop {
            match self.send_some(&mut pieces) {
                Ok(true) => return Ok(()),
                Ok(false) => ticks = 0,
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error.into()),
                Err(_) if self.has_room(TICK) => {}
                Err(_) => {
                    ticks += 1;
                    check(ticks)?;
                }
            }
        }
    }

    /// Returns whether that was all.
    fn send_some(&self, pieces: &mut &mut [IoSlice]) -> io::Result<bool> {
        let mut outlet = Outlet(self.socket.as_fd());
        #[cfg(feature = "tls")]
        if let Some(cipher) = &self.cipher {
            return cipher.send_some(pieces, &mut outlet);
        }
        let sent = io::Write::write_vectored(&mut outlet, pieces)?;
        IoSlice::advance_slices(pieces, sent);
        Ok(pieces.is_empty())
    }
}
