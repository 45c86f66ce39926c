//! The errors that several parts give.

use std::fmt::Display;
use std::path::Path;

use pagewell_sets::internal::io_error;
pub use pagewell_sets::internal::{Context, error};
pub use pagewell_sets::{Error, ErrorKind, Result};

pub fn invalid(message: impl Display) -> Error {
    error(ErrorKind::Invalid, message)
}

pub fn damaged(message: impl Display) -> Error {
    error(ErrorKind::Damaged, message)
}

pub fn disconnected(message: impl Display) -> Error {
    error(ErrorKind::Disconnected, message)
}

/// The failure of a call, at the end that serves it.
pub fn cut(cause: pagewell_rpc::Error) -> Error {
    disconnected(format_args!("the call has ended: {cause}"))
}

pub fn newer(path: &Path) -> Error {
    error(
        ErrorKind::Newer,
        format_args!("{path:?} was written by a later release: upgrade Pagewell"),
    )
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new().name(format!("pagewell-{name}")).spawn(work);
    thread.map(drop).map_err(|cause| io_error("no thread can be started", cause))
}
