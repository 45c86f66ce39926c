//! Error numbers in words.

use std::fmt;

use rustix::io::Errno;

/// Prints an error number without the C library, which would take locks and read the heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reason(pub Errno);

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            Errno::IO => formatter.write_str("input/output error"),
            Errno::NODATA => formatter.write_str("the file has been cut short"),
            Errno::MFILE => formatter.write_str("too many open files for `ulimit -n`"),
            other => write!(formatter, "{}, error {}", other.kind(), other.raw_os_error()),
        }
    }
}
