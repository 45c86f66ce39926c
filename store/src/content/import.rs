//! A file becomes a snapshot.

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::fs::SeekFrom;
use rustix::io::Errno;

use super::Store;
use super::buffer::Buffer;
use super::error::{Context, Error, ErrorKind, Result};
use super::recipe::Recipe;
use super::record::Kind;
use super::writer::{Edit, Hand, Transaction};
use crate::CHUNK_BYTES;

const CHUNK: u64 = CHUNK_BYTES as u64;

/// The offsets of the chunks of a file that are not holes.
fn chunks(file: &File, bytes: u64) -> impl Iterator<Item = u64> {
    let next = move |offset: u64| match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => None,
        found => Some(found.unwrap_or(offset) / CHUNK * CHUNK).filter(|&offset| offset < bytes),
    };
    std::iter::successors(next(0), move |last| next(last + CHUNK))
}

fn version(file: &Metadata) -> (u64, i64, i64) {
    (file.len(), file.mtime(), file.mtime_nsec())
}

impl Store {
    /// Makes a snapshot of the rest of `stream`, which messages call `path`.
    pub fn import_stream(&self, name: &str, stream: impl Read + Send, path: &Path) -> Result<()> {
        self.import_with(name, |transaction, edit| transaction.write_stream(edit, stream, path))
    }

    fn import_with(
        &self,
        name: &str,
        write: impl FnOnce(&Transaction, Edit) -> Result<Recipe>,
    ) -> Result<()> {
        let (claim, transaction) = (self.claim_new(name)?, self.begin()?);
        let recipe =
            write(&transaction, Edit { base: &Recipe::empty(self.block_size), kept_bytes: 0 })?;
        transaction.name(&claim, Kind::Snapshot, recipe).map(drop)
    }

    /// Makes a snapshot of the file at `path`, which may be a pipe or a device.
    pub fn import(&self, name: &str, path: &Path) -> Result<()> {
        let file = &File::open(path).doing("read", path)?;
        let before = file.metadata().doing("read", path)?;
        // The kernel's own files have lengths that mean nothing, and no blocks.
        if !before.is_file() || before.blocks() == 0 && before.len() <= CHUNK {
            return self.import_stream(name, file, path);
        }
        self.import_with(name, |transaction, edit| {
            let recipe = transaction.write_file(edit, file, before.len(), path);
            if version(&file.metadata().doing("read", path)?) != version(&before) {
                let message = format!(
                    "{path:?} changed while it was read: import it when nothing writes to it"
                );
                return Err(Error::new(ErrorKind::Io, message));
            }
            recipe
        })
    }
}

impl Transaction<'_> {
    fn write_file(&self, edit: Edit, file: &File, bytes: u64, path: &Path) -> Result<Recipe> {
        let store = |hand: &mut Hand, buffer: &mut Buffer, offset: u64| {
            let length = (bytes - offset).min(CHUNK) as usize;
            let part =
                &mut buffer.bytes()?[..length.next_multiple_of(edit.base.block_size.bytes())];
            part[length..].fill(0);
            file.read_exact_at(&mut part[..length], offset).doing("read", path)?;
            self.store_part(edit, hand, offset, part)
        };
        self.write(edit, chunks(file, bytes).map(Ok), store, Some(bytes), || bytes)
    }

    fn write_stream(
        &self,
        edit: Edit,
        mut stream: impl Read + Send,
        path: &Path,
    ) -> Result<Recipe> {
        let bytes = AtomicU64::new(0);
        let parts = (0..).step_by(CHUNK_BYTES).map_while(|offset| {
            // A terminal or a growing file may have more after its end.
            (bytes.load(Relaxed) == offset).then_some(())?;
            let mut part = Vec::with_capacity(CHUNK_BYTES);
            let read = stream.by_ref().take(CHUNK).read_to_end(&mut part).doing("read", path);
            bytes.fetch_add(part.len() as u64, Relaxed);
            part.resize(part.len().next_multiple_of(edit.base.block_size.bytes()), 0);
            Some(read.map(|_| (offset, part)))
        });
        let store = |hand: &mut Hand, _: &mut Buffer, (offset, part): (u64, Vec<u8>)| {
            self.store_part(edit, hand, offset, &part)
        };
        self.write(edit, parts, store, None, || bytes.load(Relaxed))
    }
}
