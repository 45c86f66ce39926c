//! What both ends say first: a mark, and the version of the protocol. On a Unix socket the server adds a descriptor.

use std::io::{IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

use crate::{Error, socket};

const MARK: [u8; 4] = *b"PWRP";
/// How long a peer may take to introduce itself.
pub const PATIENCE: Duration = Duration::from_secs(5);

pub type Hello = [[u8; 4]; 2];

pub fn of(version: u32) -> Hello {
    [MARK, version.to_le_bytes()]
}

pub fn check(hello: Hello, ours: u32) -> Result<(), Error> {
    match (hello[0], u32::from_le_bytes(hello[1])) {
        (MARK, theirs) if theirs == ours => Ok(()),
        (MARK, theirs) => Err(Error::Version { ours, theirs }),
        _ => Err(Error::Garbled),
    }
}

/// Introduces the ends to each other, and returns the descriptor that the peer has attached.
pub fn exchange(
    stream: &UnixStream,
    version: u32,
    attachment: Option<BorrowedFd>,
) -> Result<Option<OwnedFd>, Error> {
    socket::check_owner(stream)?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if attachment.is_some() {
        control.push(SendAncillaryMessage::ScmRights(attachment.as_slice()));
    }
    let own = of(version);
    let own = [IoSlice::new(own.as_flattened())];
    retry_on_intr(|| sendmsg(stream, &own, &mut control, SendFlags::NOSIGNAL))?;

    stream.set_read_timeout(Some(PATIENCE))?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let mut hello = [[0; 4]; 2];
    let first = retry_on_intr(|| {
        let into = &mut [IoSliceMut::new(hello.as_flattened_mut())];
        recvmsg(stream, into, &mut control, RecvFlags::CMSG_CLOEXEC)
    })?;
    (&*stream).read_exact(&mut hello.as_flattened_mut()[first.bytes..])?;
    check(hello, version)?;
    Ok(control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    }))
}
