//! Why something could not be done with a store.

use std::io;
use std::path::Path;

use super::digest::Digest;

/// The result of work on a store.
pub type Result<T> = std::result::Result<T, Error>;

/// What kind of thing has gone wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The folder is not a store, or the region is not a heap.
    Format,
    /// It is one, of a later release.
    Newer,
    /// It is a snapshot, or a region in a forked child, and so cannot be changed.
    ReadOnly,
    /// Nothing has that name.
    Missing,
    /// Something has that name already.
    Exists,
    /// The region has a writer.
    Busy,
    /// An argument is out of range, or a handle has been freed.
    Invalid,
    /// A root of a heap has another type than the one that was asked for.
    WrongType,
    /// What is stored is not what was written.
    Damaged,
    /// The disk, a quota or the address space is full, or a documented limit is reached.
    Full,
    /// The system has refused something else.
    Io,
}

/// Says in one line what has failed, and what to do.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    cause: Option<io::ErrorKind>,
    /// The block that cannot be read, if that is the matter.
    pub(super) block: Option<Digest>,
}

impl Error {
    #[doc(hidden)]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), cause: None, block: None }
    }

    /// What kind of thing has gone wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(super) fn is_caused_by(&self, cause: io::ErrorKind) -> bool {
        self.cause == Some(cause)
    }

    pub(super) fn of_block(digest: Digest) -> Self {
        let message =
            "a block is damaged or missing: `pagewell store verify` says what that touches";
        Self { block: Some(digest), ..Self::new(ErrorKind::Damaged, message) }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind {
            ErrorKind::Missing => io::ErrorKind::NotFound,
            ErrorKind::Exists => io::ErrorKind::AlreadyExists,
            ErrorKind::Busy => io::ErrorKind::ResourceBusy,
            ErrorKind::Invalid | ErrorKind::ReadOnly => io::ErrorKind::InvalidInput,
            ErrorKind::Format | ErrorKind::Newer | ErrorKind::WrongType | ErrorKind::Damaged => {
                io::ErrorKind::InvalidData
            }
            ErrorKind::Full => io::ErrorKind::StorageFull,
            ErrorKind::Io => io::ErrorKind::Other,
        };
        Self::new(error.cause.unwrap_or(kind), error)
    }
}

/// Makes an error of the system say what it has kept from being done.
pub(super) trait Context<T> {
    /// `verb` is a participle, as in "cannot be read".
    fn doing(self, verb: &str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn doing(self, verb: &str, path: &Path) -> Result<T> {
        self.map_err(|error| {
            let error: io::Error = error.into();
            let (kind, advice) = match error.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                    (ErrorKind::Full, ": free some space, and try again")
                }
                _ => (ErrorKind::Io, ""),
            };
            let message = format!("{path:?} cannot be {verb}: {error}{advice}");
            Error { cause: Some(error.kind()), ..Error::new(kind, message) }
        })
    }
}
