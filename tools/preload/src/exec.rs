//! Calls that start another program. The tree gets one warning if that will not hold the budget.
//!
//! They run between `vfork` and `exec` too, so nothing here allocates or takes a lock.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::fmt::Display;

use libc::pid_t;
use pagewell::internal::Setting;
use pagewell_inspect::{StackPath, examine, find};

use crate::warning;

type Strings = *const *const c_char;

const SHELL: &CStr = c"/bin/sh";
/// The name of this library has this in it.
const LIBRARY_NAME: &[u8] = b"/libpagewell";

unsafe extern "C" {
    static environ: Strings;
}

pub fn prepare() {
    std::sync::LazyLock::force(&REAL);
}

/// # Safety
///
/// `variables` is null, or a list of C strings that ends with null.
unsafe fn value_of<'a>(variables: Strings, name: &str) -> Option<&'a [u8]> {
    // SAFETY: the caller vouches for the list.
    unsafe {
        let all = (0..).take_while(|_| !variables.is_null()).map(|index| *variables.add(index));
        all.take_while(|text| !text.is_null()).find_map(|text| {
            CStr::from_ptr(text).to_bytes().strip_prefix(name.as_bytes())?.strip_prefix(b"=")
        })
    }
}

fn warn_once(path: &StackPath, reason: impl Display) {
    let path = path.as_path();
    warning::warn_once(format_args!("{path:?} runs outside the budget, since {reason}"));
}

/// # Safety
///
/// `command` is null or a C string, and `variables` is an environment.
#[inline(never)]
unsafe fn check(command: *const c_char, searches: bool, variables: Strings) {
    // SAFETY: the caller vouches for both, and `environ` is an environment.
    let (command, folders, libraries, budget) = unsafe {
        let Some(command) = command.as_ref() else { return };
        let folders = if searches { value_of(environ, "PATH") } else { Some(&b""[..]) };
        (
            CStr::from_ptr(command).to_bytes(),
            folders,
            value_of(variables, "LD_PRELOAD"),
            value_of(variables, Setting::Memory.variable()),
        )
    };
    let Some(path) = find(command, folders) else { return };
    let has_library =
        libraries.unwrap_or_default().windows(LIBRARY_NAME.len()).any(|part| part == LIBRARY_NAME);
    if !has_library {
        warn_once(
            &path,
            "it is started without Pagewell's library in LD_PRELOAD: pass that variable on, and those that start with PAGEWELL_",
        );
    } else if budget.is_none() {
        warn_once(
            &path,
            "it is started without PAGEWELL_MEMORY: pass on the variables that start with PAGEWELL_",
        );
    } else if let Some((path, obstacle)) = examine(path) {
        warn_once(&path, obstacle);
    }
}

stand_before! {
    execve(path: *const c_char, words: Strings, variables: Strings) -> c_int => check(path, false, variables);
    execvpe(name: *const c_char, words: Strings, variables: Strings) -> c_int => check(name, true, variables);
    execv(path: *const c_char, words: Strings) -> c_int => check(path, false, environ);
    execvp(name: *const c_char, words: Strings) -> c_int => check(name, true, environ);
    system(command: *const c_char) -> c_int => check(SHELL.as_ptr(), false, environ);
    popen(command: *const c_char, mode: *const c_char) -> *mut c_void => check(SHELL.as_ptr(), false, environ);
    posix_spawn(child: *mut pid_t, path: *const c_char, actions: *const c_void, attributes: *const c_void, words: Strings, variables: Strings) -> c_int
        => check(path, false, variables);
    posix_spawnp(child: *mut pid_t, name: *const c_char, actions: *const c_void, attributes: *const c_void, words: Strings, variables: Strings) -> c_int
        => check(name, true, variables);
}
