//! A path that needs no allocation.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The kernel's limit, with the zero at the end.
const MOST_BYTES: usize = 4096;

/// A path on the stack.
pub struct StackPath {
    bytes: [u8; MOST_BYTES],
    length: usize,
}

impl StackPath {
    /// `name` in `folder`, or by itself if that is empty.
    pub fn join(folder: &[u8], name: &[u8]) -> Option<Self> {
        let mut path = Self { bytes: [0; MOST_BYTES], length: 0 };
        let slash: &[u8] = if folder.is_empty() { b"" } else { b"/" };
        for part in [folder, slash, name] {
            path.bytes[..MOST_BYTES - 1]
                .get_mut(path.length..path.length + part.len())?
                .copy_from_slice(part);
            path.length += part.len();
        }
        Some(path)
    }

    pub(crate) fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes).expect("the last byte is zero")
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// For messages.
    pub fn as_path(&self) -> &Path {
        OsStr::from_bytes(self.as_bytes()).as_ref()
    }
}
