//! The io_uring driver.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use io_uring::{Builder, IoUring, Probe, opcode, types::Fd};
use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::{Action, Progress, QUEUE_DEPTH, Request};

/// How long to wait for a kernel that has no memory for a request, and how often.
const PAUSE: Duration = Duration::from_millis(1);
const MOST_PAUSES: usize = 30_000;

pub(super) struct Ring(IoUring);

impl Ring {
    pub(super) fn open() -> io::Result<Self> {
        let build = |builder: &mut Builder| builder.dontfork().build(QUEUE_DEPTH as u32);
        // From Linux 5.19 a completion need not interrupt the thread, which enters the kernel soon anyway.
        let ring = build(IoUring::builder().setup_coop_taskrun())
            .or_else(|_| build(&mut IoUring::builder()))?;
        // A filter may allow a ring to be made and still forbid its use.
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        if !probe.is_supported(opcode::Fallocate::CODE) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        ring.submit()?;
        Ok(Self(ring))
    }

    pub(super) fn keep_open(&self, file: BorrowedFd) {
        // The ring's mappings hold the ring, and the ring holds its registered files.
        let _ = self.0.submitter().register_files(&[file.as_raw_fd()]);
    }

    /// # Safety
    ///
    /// As for [`super::Disk::submit`].
    pub(super) unsafe fn start(
        &mut self,
        batch: impl Iterator<Item = (usize, Request)>,
    ) -> io::Result<()> {
        for (index, Request { action, location, bytes }) in batch {
            let (file, offset) = (Fd(location.file), location.offset);
            let length = u32::try_from(bytes).unwrap_or(1 << 31);
            let entry = match action {
                Action::Read(to) => opcode::Read::new(file, to as _, length).offset(offset).build(),
                Action::Write(from) => {
                    opcode::Write::new(file, from as _, length).offset(offset).build()
                }
                Action::Punch => opcode::Fallocate::new(file, bytes as u64)
                    .offset(offset)
                    .mode((FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE).bits() as i32)
                    .build(),
            };
            // SAFETY: the caller keeps the memory and the file until the completion is collected.
            unsafe { self.0.submission().push(&entry.user_data(index as u64)) }
                .expect("no more requests are started than the ring holds");
        }
        // The kernel stops at an entry that it rejects, which it reports as a completion.
        while !self.0.submission().is_empty() {
            patiently(|| self.0.submit())?;
        }
        Ok(())
    }

    pub(super) fn collect(&mut self, progress: &mut Vec<Progress>) {
        progress.extend(self.0.completion().map(|entry| {
            let result = usize::try_from(entry.result())
                .map_err(|_| Errno::from_raw_os_error(-entry.result()));
            (entry.user_data() as usize, result)
        }));
    }

    pub(super) fn ready(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring keeps its descriptor open while it lives.
        unsafe { BorrowedFd::borrow_raw(self.0.as_raw_fd()) }
    }
}

/// Repeats `enter` while the kernel is short of memory: for a request (`EAGAIN`), or for what it
/// keeps about a thread that is new to the ring (`ENOMEM`). `EBUSY` does not come, since the ring has
/// room for twice as many completions as there can be.
fn patiently(mut enter: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    let mut pauses = 0;
    loop {
        let result = enter();
        match result.as_ref().err().and_then(Errno::from_io_error) {
            Some(Errno::INTR) => {}
            Some(Errno::AGAIN | Errno::NOMEM) if pauses < MOST_PAUSES => {
                pauses += 1;
                std::thread::sleep(PAUSE);
            }
            _ => return result,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shortage_in_the_kernel_is_waited_out_and_a_refusal_is_not() {
        let after = |errors: &[Errno]| {
            let mut errors = errors.iter();
            patiently(|| errors.next().map_or(Ok(7), |&error| Err(error.into())))
                .map_err(|error| Errno::from_io_error(&error))
        };
        assert_eq!(after(&[Errno::NOMEM, Errno::INTR, Errno::AGAIN, Errno::NOMEM]), Ok(7));
        assert_eq!(after(&[Errno::AGAIN, Errno::PERM]), Err(Some(Errno::PERM)));
    }
}
