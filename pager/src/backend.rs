//! Which backend a process gets.
#![forbid(unsafe_code)]

use pagewell_store::spill::{FolderError, create_file};

use crate::config::{Backend, Config};
use crate::file::{Senses, create_cache};
use crate::sys::pagemap::Pagemap;
use crate::sys::uffd::{Device, Uffd, Unavailable};

/// Why a backend cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Obstacle {
    /// The `uffd` backend needs it.
    #[error(transparent)]
    Uffd(#[from] Unavailable),
    /// The `file` backend needs it.
    #[error(
        "this process cannot read its page tables in /proc/self, which the file backend needs: mount /proc"
    )]
    NoProc,
    /// Each backend needs its own things of a file system.
    #[error(transparent)]
    Folder(#[from] FolderError),
}

/// Whether this process could use the `uffd` backend.
pub fn probe_uffd(config: &Config) -> Result<(), Obstacle> {
    Uffd::for_paging(Device::open().as_ref())?;
    Ok(config.spill_dirs.iter().try_for_each(|folder| create_file(folder).map(drop))?)
}

/// Whether this process could use the `file` backend.
pub fn probe_file(config: &Config) -> Result<(), Obstacle> {
    Senses::open(&Pagemap::open()).ok_or(Obstacle::NoProc)?;
    Ok(config.spill_dirs.iter().try_for_each(|folder| create_cache(folder).map(drop))?)
}

/// Sets up the backend that `asked` stands for, with the attempts that are given for each.
pub(crate) fn first_working<T>(
    asked: Backend,
    uffd: impl FnOnce() -> Result<T, Obstacle>,
    file: impl FnOnce() -> Result<T, Obstacle>,
) -> Result<T, Obstacle> {
    match asked {
        Backend::Auto => uffd().or_else(|_| file()),
        Backend::Uffd => uffd(),
        Backend::File => file(),
    }
}

/// The backend that a process like this one gets. It is not `Auto`.
pub fn choose_backend(config: &Config) -> Result<Backend, Obstacle> {
    first_working(
        config.backend,
        || probe_uffd(config).map(|()| Backend::Uffd),
        || probe_file(config).map(|()| Backend::File),
    )
}
