//! The environment, without the lock of `std::env`, which the allocating thread may hold.

use std::ffi::{CStr, CString, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

/// The value of a variable, unless it is unset or empty, or the program is setuid.
pub fn variable(name: &str) -> Option<OsString> {
    // SAFETY: the call only reads what the kernel gave the process.
    if unsafe { libc::getauxval(libc::AT_SECURE) } != 0 {
        return None;
    }
    let name = CString::new(name).ok()?;
    // SAFETY: the name is a C string, and so is a result that is not null. It is copied at once.
    let value =
        unsafe { CStr::from_ptr(std::ptr::NonNull::new(libc::getenv(name.as_ptr()))?.as_ptr()) };
    (!value.is_empty()).then(|| OsStr::from_bytes(value.to_bytes()).to_owned())
}
