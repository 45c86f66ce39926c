//! A command's process, and all that it starts. None of them outlives the task, or this process.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command};
use std::time::Duration;

use pagewell_cluster::internal::cut;
use pagewell_rpc::Limits;
use pagewell_sets::internal::io_error;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::{Errno, FdFlags, fcntl_setfd};
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitId, WaitIdOptions, kill_process_group, pidfd_open, waitid,
};

use super::{Listener, Stream};
use crate::{Error, Result};

/// It looks at its limits this often.
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };
const PIECE_BYTES: usize = 256 << 10;
/// No pipe holds more. What comes later is from a process that has left the group.
const MOST_LAST_PIECES: usize = 16;
/// A program that has just been stored is busy while a child that another thread is starting has it open.
const MOST_BUSY_ATTEMPTS: u32 = 100;
const BUSY_PAUSE: Duration = Duration::from_millis(5);

/// A process group, which is killed when this is dropped.
struct Group {
    leader: Child,
    /// The group has the other end of this pipe. When this one closes, as it does with this process, the kernel kills them.
    _lifeline: io::PipeWriter,
}

fn failure(cause: impl Into<io::Error>) -> Error {
    io_error("the job's process cannot be run", cause.into())
}

/// Has `group` killed when the pipe of `reader` loses its writer.
#[allow(unsafe_code)]
fn tie(reader: &io::PipeReader, group: Pid) -> io::Result<()> {
    const F_SETSIG: i32 = 10;
    for (command, argument) in [(libc::F_SETOWN, -group.as_raw_pid()), (F_SETSIG, libc::SIGKILL)] {
        // SAFETY: both take a number, and the descriptor is open.
        if unsafe { libc::fcntl(reader.as_raw_fd(), command, argument) } < 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(fcntl_setfl(reader, OFlags::ASYNC)?)
}

impl Group {
    fn start(command: &mut Command) -> io::Result<Self> {
        let (reader, lifeline) = io::pipe()?;
        fcntl_setfd(&reader, FdFlags::empty())?;
        command.process_group(0);
        let mut attempts = 1;
        let leader = loop {
            match command.spawn() {
                Err(cause)
                    if cause.kind() == io::ErrorKind::ExecutableFileBusy
                        && attempts < MOST_BUSY_ATTEMPTS =>
                {
                    std::thread::sleep(BUSY_PAUSE)
                }
                spawned => break spawned?,
            }
            attempts += 1;
        };
        let group = Self { leader, _lifeline: lifeline };
        tie(&reader, group.pid()).map(|()| group)
    }

    fn pid(&self) -> Pid {
        Pid::from_child(&self.leader)
    }

    /// The leader is not reaped, so its number is still the group's.
    fn has_ended(&self) -> bool {
        !matches!(
            waitid(
                WaitId::Pid(self.pid()),
                WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT
            ),
            Ok(None)
        )
    }

    fn kill(&self) {
        let _ = kill_process_group(self.pid(), Signal::KILL);
    }

    fn end(mut self) -> io::Result<i32> {
        self.kill();
        let status = self.leader.wait()?;
        Ok(status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default()))
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // Once it has been waited for, this gives its status again.
        if let Ok(None) = self.leader.try_wait() {
            self.kill();
            let _ = self.leader.kill().and_then(|()| self.leader.wait());
        }
    }
}

/// Hands on a piece of each pipe that has one. Returns whether any had.
fn forward(pipes: &mut Vec<(Stream, File)>, piece: &mut [u8], listener: Listener) -> Result<bool> {
    let mut had_any = false;
    for index in (0..pipes.len()).rev() {
        match pipes[index].1.read(piece) {
            Ok(0) => drop(pipes.remove(index)),
            Ok(length) => had_any = listener(pipes[index].0, &piece[..length]).map(|()| true)?,
            Err(cause)
                if matches!(
                    cause.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) => {}
            Err(cause) => return Err(failure(cause)),
        }
    }
    Ok(had_any)
}

/// Returns the status as a shell gives it.
pub fn run(mut command: Command, limits: &Limits, listener: Listener) -> Result<i32> {
    let mut group = match Group::start(&mut command) {
        Ok(group) => group,
        Err(cause) => {
            let (status, advice) = match Errno::from_io_error(&cause) {
                Some(Errno::NOENT) => (127, ". Its interpreter may be missing"),
                Some(Errno::NOEXEC) => (126, ". A script needs a first line such as #!/bin/sh"),
                Some(Errno::ACCESS | Errno::TOOBIG | Errno::LOOP) => (126, ""),
                _ => return Err(failure(cause)),
            };
            let words = format!("pagewell: the job's program cannot be run: {cause}{advice}\n");
            return listener(Stream::Error, words.as_bytes()).map(|()| status);
        }
    };
    drop(command);
    let ends = [
        (Stream::Output, group.leader.stdout.take().map(OwnedFd::from)),
        (Stream::Error, group.leader.stderr.take().map(OwnedFd::from)),
    ];
    let mut pipes = Vec::from_iter(
        ends.into_iter().filter_map(|(stream, end)| Some((stream, File::from(end?)))),
    );
    pipes.iter().try_for_each(|(_, pipe)| fcntl_setfl(pipe, OFlags::NONBLOCK)).map_err(failure)?;
    pipes.iter().for_each(|(_, pipe)| _ = rustix::pipe::fcntl_setpipe_size(pipe, PIECE_BYTES));
    // Without one, the end is noticed at the next tick.
    let (leader, mut piece) =
        (pidfd_open(group.pid(), PidfdFlags::empty()).ok().map(File::from), vec![0; PIECE_BYTES]);
    while !group.has_ended() {
        limits.check().map_err(cut)?;
        let mut awaited = Vec::from_iter(
            pipes
                .iter()
                .map(|(_, pipe)| pipe)
                .chain(&leader)
                .map(|file| PollFd::new(file, PollFlags::IN)),
        );
        let _ = poll(&mut awaited, Some(&TICK));
        forward(&mut pipes, &mut piece, listener)?;
    }
    let status = group.end().map_err(failure)?;
    for _ in 0..MOST_LAST_PIECES {
        if !forward(&mut pipes, &mut piece, listener)? {
            break;
        }
    }
    Ok(status)
}
