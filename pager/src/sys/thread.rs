//! The pager's threads. They run no signal handler of the program, and use no stack of its.

use std::ffi::{CStr, c_void};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;
use std::{io, ptr};

use super::memory::{Memory, system_page_bytes};
use super::report::fatal;

/// The C library takes the program's thread-local variables out of this too.
const STACK_BYTES: usize = 4 << 20;

/// All signals are blocked on this thread until this is dropped.
pub struct BlockedSignals(libc::sigset_t);

impl BlockedSignals {
    /// Blocks them.
    pub fn begin() -> Self {
        let (mut all, mut before) = (MaybeUninit::zeroed(), MaybeUninit::zeroed());
        // SAFETY: both sets are valid, and zeros are a valid set.
        unsafe {
            libc::sigfillset(all.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
            Self(before.assume_init())
        }
    }
}

impl Drop for BlockedSignals {
    fn drop(&mut self) {
        // SAFETY: the set is valid.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, ptr::null_mut()) };
    }
}

/// A thread, which runs on when this is dropped.
pub struct Thread(libc::pthread_t);

struct Start {
    name: &'static CStr,
    prepare: fn(),
    work: Box<dyn FnOnce() + Send>,
}

/// Maps a stack with a guard page below it, for good.
pub fn map_stack() -> io::Result<Memory> {
    let guard = system_page_bytes();
    let stack = Memory::reserve(guard + STACK_BYTES, guard)?.after(guard);
    stack.allow_access()?;
    stack.advise(super::memory::Advice::LinuxNoHugepage);
    Ok(stack)
}

impl Thread {
    /// Runs `prepare` and then `work` on a new thread. A panic there ends the process.
    pub fn spawn(
        name: &'static CStr,
        prepare: fn(),
        work: Box<dyn FnOnce() + Send>,
    ) -> io::Result<Self> {
        // SAFETY: the stack is new.
        unsafe { Self::spawn_on(map_stack()?, name, prepare, work) }
    }

    /// # Safety
    ///
    /// Nothing else uses `stack` until the thread has been joined.
    pub unsafe fn spawn_on(
        stack: Memory,
        name: &'static CStr,
        prepare: fn(),
        work: Box<dyn FnOnce() + Send>,
    ) -> io::Result<Self> {
        let start = Box::into_raw(Box::new(Start { name, prepare, work }));
        let _inherited = BlockedSignals::begin();
        let (mut attributes, mut thread) = (MaybeUninit::uninit(), 0);
        // SAFETY: the attributes are initialised before use, and the thread takes over `start`.
        unsafe {
            libc::pthread_attr_init(attributes.as_mut_ptr());
            libc::pthread_attr_setstack(
                attributes.as_mut_ptr(),
                stack.pointer().cast(),
                stack.bytes,
            );
            let error = libc::pthread_create(&mut thread, attributes.as_ptr(), run, start.cast());
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
            if error != 0 {
                drop(Box::from_raw(start));
                return Err(io::Error::from_raw_os_error(error));
            }
        }
        Ok(Self(thread))
    }

    /// Waits for its end.
    pub fn join(self) {
        // SAFETY: the thread has not been joined.
        unsafe { libc::pthread_join(self.0, ptr::null_mut()) };
    }

    /// The processor time that it has used, or nothing once it has ended.
    pub fn processor_time(&self) -> Option<Duration> {
        let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: the thread has not been joined, and both results are valid to write.
        let alive = unsafe {
            libc::pthread_getcpuclockid(self.0, &mut clock) == 0
                && libc::clock_gettime(clock, &mut time) == 0
        };
        alive.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }
}

extern "C" fn run(start: *mut c_void) -> *mut c_void {
    // SAFETY: `spawn_on` passed this box to this thread alone.
    let start = unsafe { Box::from_raw(start.cast::<Start>()) };
    (start.prepare)();
    let Start { name, work, .. } = *start;
    let _ = rustix::thread::set_name(name);
    if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
        let text = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        fatal(format_args!(
            "the pager failed, which is a bug in Pagewell: {}",
            text.unwrap_or("a panic")
        ));
    }
    ptr::null_mut()
}
