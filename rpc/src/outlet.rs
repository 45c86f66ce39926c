//! Writing to a socket, and waiting for one, without ever blocking for long.

use std::io::{self, IoSlice};
use std::os::fd::BorrowedFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::net::{self, SendAncillaryBuffer, SendFlags};

/// How often a thread that waits looks at its deadline.
pub const TICK: Duration = Duration::from_millis(50);

/// A socket's side that never blocks. A peer that has gone is an error, and no signal.
pub struct Outlet<'a>(pub BorrowedFd<'a>);

impl io::Write for Outlet<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, pieces: &[IoSlice]) -> io::Result<usize> {
        let flags = SendFlags::NOSIGNAL | SendFlags::DONTWAIT;
        Ok(retry_on_intr(|| {
            net::sendmsg(self.0, pieces, &mut SendAncillaryBuffer::default(), flags)
        })?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Whether `socket` is ready within `patience`.
pub fn is_ready(socket: BorrowedFd, wanted: PollFlags, patience: Duration) -> bool {
    let patience = Timespec::try_from(patience).expect("it is short");
    poll(&mut [PollFd::new(&socket, wanted)], Some(&patience)).is_ok_and(|count| count > 0)
}
