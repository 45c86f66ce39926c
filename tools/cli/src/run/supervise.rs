//! Runs the command as a child, for when something is left to do after it has ended.
//!
//! To its own parent the supervisor behaves as the command would: it stops and ends with it.

use std::io;
use std::mem::MaybeUninit;
use std::ptr::null_mut;
use std::time::Duration;

use libc::{c_int, sigset_t};
use rustix::process::{self, Pid, Resource, Rlimit, Signal, WaitOptions, WaitStatus};

fn signal_set(only: Option<c_int>) -> sigset_t {
    let mut set = MaybeUninit::uninit();
    // SAFETY: either call initialises the set.
    unsafe {
        match only {
            Some(signal) => {
                libc::sigemptyset(set.as_mut_ptr()) | libc::sigaddset(set.as_mut_ptr(), signal)
            }
            None => libc::sigfillset(set.as_mut_ptr()),
        };
        set.assume_init()
    }
}

pub struct Child(Pid);

/// Runs `command` in a child, which exits with what that returns. All signals stay blocked here.
pub fn start(command: impl FnOnce() -> i32) -> io::Result<Child> {
    let (all, mut before, supervisor) = (signal_set(None), signal_set(None), process::getpid());
    // SAFETY: the sets are valid, and the child runs no other thread's code.
    let child = unsafe {
        libc::sigprocmask(libc::SIG_SETMASK, &all, &mut before);
        // If this signal were ignored, the child's status would be thrown away.
        let inherited = libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        let child = libc::fork();
        if child == 0 {
            // SIGKILL cannot be passed on.
            let _ = process::set_parent_process_death_signal(Some(Signal::KILL));
            libc::signal(libc::SIGCHLD, inherited);
            libc::sigprocmask(libc::SIG_SETMASK, &before, null_mut());
            libc::_exit(if process::getppid() == Some(supervisor) {
                command()
            } else {
                pagewell_pager::FAILURE_STATUS
            });
        }
        Pid::from_raw(child.max(0)).ok_or_else(io::Error::last_os_error)?
    };
    // The other end of a pipe should see it close when the command closes it.
    if let Ok(nothing) = std::fs::File::options().read(true).write(true).open("/dev/null") {
        let _ = rustix::stdio::dup2_stdin(&nothing).and(rustix::stdio::dup2_stdout(&nothing));
    }
    Ok(Child(child))
}

impl Child {
    /// Passes signals on until it has ended.
    pub fn wait(self) -> io::Result<WaitStatus> {
        let (Self(child), all, supervisor) = (self, signal_set(None), process::getpid());
        // SAFETY: it takes a number. The answer is 0, no valid id, where the leader is outside a container.
        let is_leader = unsafe { libc::getsid(0) } == supervisor.as_raw_nonzero().get();
        loop {
            let mut details = MaybeUninit::<libc::siginfo_t>::zeroed();
            // SAFETY: both are valid, and zeros are valid details.
            let (signal, details) =
                unsafe { (libc::sigwaitinfo(&all, details.as_mut_ptr()), details.assume_init()) };
            // What the terminal sends goes to the whole group, except a hang-up, which goes to the leader.
            let is_hang_up = is_leader && [libc::SIGHUP, libc::SIGCONT].contains(&signal);
            // SAFETY: a signal with such a code has a sender, and sending one is always sound.
            unsafe {
                let is_sent =
                    details.si_code <= 0 && details.si_pid() != child.as_raw_nonzero().get();
                if signal > 0 && (is_sent || is_hang_up) {
                    libc::kill(child.as_raw_nonzero().get(), signal);
                }
            }
            match process::waitpid(Some(child), WaitOptions::NOHANG | WaitOptions::UNTRACED)? {
                Some((_, status)) if status.stopped() => {
                    raise(status.stopping_signal().unwrap_or(libc::SIGSTOP))
                }
                Some((_, status)) => return Ok(status),
                None => {}
            }
        }
    }
}

/// The processor time outside the kernel of the children that have ended, and of theirs.
pub fn user_time() -> Duration {
    let mut usage = MaybeUninit::<libc::rusage>::zeroed();
    // SAFETY: the pointer is valid, and zeros are a valid answer.
    let time = unsafe {
        libc::getrusage(libc::RUSAGE_CHILDREN, usage.as_mut_ptr());
        usage.assume_init().ru_utime
    };
    Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000)
}

/// Ends this process with the signal that ended the child, or returns the child's exit status.
pub fn repeat(end: WaitStatus) -> i32 {
    let Some(signal) = end.terminating_signal() else { return end.exit_status().unwrap_or(0) };
    // The command has dumped its own core.
    let _ = process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    raise(signal);
    128 + signal
}

/// Has `signal` do to this process what it does by default.
fn raise(signal: c_int) {
    let only = signal_set(Some(signal));
    // SAFETY: the set is valid, and this process has no handlers of its own.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
        libc::sigprocmask(libc::SIG_UNBLOCK, &only, null_mut());
        libc::sigprocmask(libc::SIG_BLOCK, &only, null_mut());
    }
}
