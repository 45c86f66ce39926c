//! Unix sockets that are private to one user.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use rustix::fs::{Mode, fchmod};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::geteuid;

use crate::Error;

/// A socket's address holds no longer path.
const MOST_PATH_BYTES: usize = 107;
const BACKLOG: i32 = 128;

fn folder_of(path: &Path) -> io::Result<File> {
    File::open(path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new(".")))
}

/// Calls `act` with a path to the same file that is short enough, however deep its folder is.
fn shortened<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match path.file_name().filter(|_| path.as_os_str().len() > MOST_PATH_BYTES) {
        None => act(path),
        Some(name) => {
            let folder = folder_of(path)?;
            act(&Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name))
        }
    }
}

pub fn connect(path: &Path) -> io::Result<UnixStream> {
    shortened(path, |path| UnixStream::connect(path))
}

/// Takes the place of a socket whose server has died, and of nothing else.
pub fn listen(path: &Path) -> io::Result<UnixListener> {
    // Otherwise a server that is between `bind` and `listen` would be taken for dead.
    let turn = folder_of(path)?;
    turn.lock()?;
    if fs::symlink_metadata(path).is_ok_and(|status| status.file_type().is_socket())
        && connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket =
        net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    // Linux gives the file the mode of the socket.
    fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    shortened(path, |path| Ok(net::bind(&socket, &SocketAddrUnix::new(path)?)?))?;
    net::listen(&socket, BACKLOG)?;
    // A child that is being started may hold a copy of the descriptor.
    turn.unlock()?;
    Ok(socket.into())
}

pub fn check_owner(stream: &UnixStream) -> Result<(), Error> {
    (net::sockopt::socket_peercred(stream)?.uid == geteuid()).then_some(()).ok_or(Error::Stranger)
}
