//! A snapshot becomes a file, or fills memory.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD};

use super::Store;
use super::buffer::Buffer;
use super::error::{Context, Error, ErrorKind, Result};
use super::folder::random_id;
use super::parallel::in_order;
use super::recipe::Recipe;
use crate::{CHUNK_BYTES, is_zero};

/// A file that gets its name only when it is whole.
struct Output {
    file: File,
    draft: PathBuf,
}

impl Output {
    fn create(folder: &Path) -> std::io::Result<Self> {
        let draft = folder.join(format!(".pagewell-partial-{:016x}", random_id()));
        let mut options = File::options();
        options.write(true).mode(0o600);
        // One without a name goes with the process. Naming it takes /proc.
        let unnamed = options.clone().custom_flags(libc::O_TMPFILE).open(folder);
        let file = match unnamed {
            Ok(file) if Path::new("/proc/thread-self/fd").exists() => file,
            _ => options.create_new(true).open(&draft)?,
        };
        Ok(Self { file, draft })
    }

    fn publish(self, path: &Path) -> std::io::Result<()> {
        if let Ok(old) = fs::metadata(path) {
            let _ = fchown(&self.file, Some(old.uid()), Some(old.gid()));
            self.file.set_permissions(old.permissions())?;
        }
        self.file.sync_all()?;
        if !self.draft.exists() {
            let own = format!("/proc/thread-self/fd/{}", self.file.as_raw_fd());
            rustix::fs::linkat(CWD, own, CWD, &self.draft, AtFlags::SYMLINK_FOLLOW)?;
        }
        fs::rename(&self.draft, path)?;
        File::open(self.draft.parent().expect("it is in a folder"))?.sync_all()
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.draft);
    }
}

/// Such a path means that descriptor's file, and not another one in its place.
fn names_descriptor(path: &Path) -> bool {
    let is_in_table = path.parent().is_some_and(|folder| {
        folder == "/dev/fd" || folder.starts_with("/proc") && folder.ends_with("fd")
    });
    is_in_table || path == "/dev/stdout" || path == "/dev/stderr"
}

impl Store {
    /// Writes what `name` stands for to `path`. A regular file is replaced once all is there, and has
    /// holes for the blocks of zeros.
    pub fn export(&self, name: &str, path: &Path) -> Result<()> {
        let pin = self.pin(name)?;
        if names_descriptor(path) || fs::metadata(path).is_ok_and(|file| !file.is_file()) {
            let file = File::options().append(true).open(path).doing("written", path)?;
            return self.export_stream(name, file, path);
        }
        let target = match crate::real_path(path) {
            // A link to a file must not be replaced in its stead.
            Err(_) if !(path.is_symlink() && path.exists()) => std::path::absolute(path),
            found => found,
        };
        let target = target.doing("written", path)?;
        let folder = target.parent().unwrap_or(&target);
        if crate::real_path(folder).is_ok_and(|folder| {
            fs::canonicalize(self.path()).is_ok_and(|own| folder.starts_with(own))
        }) {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("{path:?} lies in the store: export to another folder"),
            ));
        }
        let output = Output::create(folder).doing("written", path)?;
        output.file.set_len(pin.recipe.bytes).doing("written", path)?;
        let write =
            |offset, bytes: &[u8]| output.file.write_all_at(bytes, offset).doing("written", path);
        self.unpack(&pin.recipe, write).map_err(|error| self.explain(name, error))?;
        output.publish(&target).doing("written", path)
    }

    /// The same into `stream`, which messages call `path`. It gets only what has been verified.
    pub fn export_stream(&self, name: &str, mut stream: impl Write, path: &Path) -> Result<()> {
        let (pin, reader) = (self.pin(name)?, self.reader()?);
        let (recipe, mut done_bytes) = (pin.recipe, 0);
        let read = |_: &mut (), offset: u64| {
            let mut chunk = vec![0; (recipe.bytes - offset).min(CHUNK_BYTES as u64) as usize];
            reader.read(&recipe, offset, &mut chunk).map(|()| chunk)
        };
        let written = in_order((0..recipe.bytes).step_by(CHUNK_BYTES).map(Ok), read, |chunks| {
            for chunk in chunks {
                let chunk = chunk?;
                stream.write_all(&chunk).doing("written", path)?;
                done_bytes += chunk.len() as u64;
                self.report(done_bytes, Some(recipe.bytes));
            }
            stream.flush().doing("written", path)
        });
        written.map(drop).map_err(|error| self.explain(name, error))
    }

    /// Gives `write` all parts of a pinned recipe that are not zeros, with their offsets, on many threads.
    pub fn unpack(
        &self,
        recipe: &Recipe,
        write: impl Fn(u64, &[u8]) -> Result<()> + Sync,
    ) -> Result<()> {
        let (reader, size) = (self.reader()?, recipe.block_size.bytes());
        let unpack = |buffer: &mut Buffer, offset: u64| {
            let length = (recipe.bytes - offset).min(CHUNK_BYTES as u64) as usize;
            buffer.expect_streams();
            let chunk = &mut buffer.bytes()?[..length.next_multiple_of(size)];
            reader.read(recipe, offset, chunk)?;
            let mut start = 0;
            while start < length {
                let end = start
                    + size
                        * chunk[start..].chunks(size).take_while(|block| !is_zero(block)).count();
                if end > start {
                    write(offset + start as u64, &chunk[start..end.min(length)])?;
                }
                start = end + size;
            }
            Ok(offset + length as u64)
        };
        let report = |mut ends: &mut dyn Iterator<Item = Result<u64>>| {
            (&mut ends).try_for_each(|end| end.map(|end| self.report(end, Some(recipe.bytes))))
        };
        in_order(reader.chunks(recipe), unpack, report).map(drop)
    }

    /// Makes the error of a damaged block name all that it touches.
    pub fn explain(&self, name: &str, error: Error) -> Error {
        let Some(block) = error.block else { return error };
        let others = self.touched_by(&HashSet::from([block])).unwrap_or_default();
        let others: Vec<_> = others
            .iter()
            .filter(|other| *other != name)
            .map(|other| format!("{other:?}"))
            .collect();
        let shared = if others.is_empty() {
            String::new()
        } else {
            format!(" (and of {})", others.join(", "))
        };
        Error::new(
            ErrorKind::Damaged,
            format!(
                "a block of {name:?}{shared} is damaged or missing: run `pagewell store verify`"
            ),
        )
    }
}
