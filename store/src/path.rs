//! The path under which other processes find a file.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

/// Like [`Path::canonicalize`], but the result leads to the same file or folder.
///
/// A link in `/proc`, as behind `/dev/stdin`, leads to its file whatever its text says. That text
/// names nothing, or a stranger, if the file is deleted or lies in another mount namespace.
pub fn real_path(given: &Path) -> io::Result<PathBuf> {
    let identity = |status: Metadata| (status.dev(), status.ino());
    // While it is open, no other file gets its number.
    let _held = rustix::fs::open(given, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    // The kernel looks a path up again if NFS calls it stale, but not a descriptor.
    let own = identity(given.metadata()?);
    let leads_to_it = |path: &Path| path.metadata().is_ok_and(|status| identity(status) == own);
    match given.canonicalize() {
        Ok(real) if leads_to_it(&real) => Ok(real),
        // It has been replaced or removed meanwhile.
        found if !leads_to_it(given) => found,
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Err(io::Error::other("it is a pipe, is deleted, or lies in another mount namespace")),
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::os::fd::AsRawFd;

    use super::*;

    #[test]
    fn a_descriptor_has_the_path_of_its_own_file_or_none() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().canonicalize().unwrap().join("rows");
        let file = File::create(&path).unwrap();
        let link = PathBuf::from(format!("/dev/fd/{}", file.as_raw_fd()));
        assert_eq!(real_path(&link).unwrap(), path);
        fs::remove_file(&path).unwrap();
        assert_eq!(real_path(&path).unwrap_err().kind(), io::ErrorKind::NotFound);
        assert!(real_path(&link).unwrap_err().to_string().contains("deleted"));
        fs::write(path.with_file_name("rows (deleted)"), "").unwrap();
        assert!(real_path(&link).unwrap_err().to_string().contains("deleted"));
    }
}
