//! A catalog on disk: a redb table of entries as JSON, each behind its checksum.
//!
//! The version of the format is that of the node's folder.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind::{InvalidData, UnexpectedEof};
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};

use pagewell_pager::warn;
use pagewell_sets::internal::{io_error, sync_folder};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use twox_hash::XxHash3_64;

use super::Entry;
use crate::error::{Context, Error, Result, damaged, newer};

const ENTRIES: TableDefinition<&str, &[u8]> = TableDefinition::new("entries");
/// All entries are in memory anyway.
const CACHE_BYTES: usize = 1 << 20;

pub struct CatalogFile {
    path: PathBuf,
    /// After a failure it has to be opened again.
    database: Option<Database>,
}

fn connect(path: &Path) -> Result<Database, redb::Error> {
    Ok(Database::builder()
        .set_cache_size(CACHE_BYTES)
        .set_check_integrity_on_open(true)
        .create(path)?)
}

fn failure(path: &Path, cause: redb::Error) -> Error {
    match cause {
        redb::Error::Io(cause) if !matches!(cause.kind(), InvalidData | UnexpectedEof) => {
            io_error(format_args!("the catalog {path:?} cannot be used"), cause)
        }
        cause => damaged(format_args!("the catalog {path:?} is damaged: {cause}")),
    }
}

/// Nothing stands for an entry that is as it was written, but cannot be understood.
fn read(database: &Database) -> Result<Vec<Option<Entry>>, redb::Error> {
    let table = match database.begin_read()?.open_table(ENTRIES) {
        Err(redb::TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
        table => table?,
    };
    let decode = |value: &[u8]| {
        let (checksum, text) = value.split_first_chunk()?;
        (u64::from_le_bytes(*checksum) == XxHash3_64::oneshot(text))
            .then(|| serde_json::from_slice(text).ok())
    };
    let wrong = || redb::Error::Corrupted("an entry does not match its checksum".to_owned());
    table.iter()?.map(|pair| decode(pair?.1.value()).ok_or_else(wrong)).collect()
}

fn write(
    database: &Database,
    entries: &BTreeMap<String, Option<&Entry>>,
) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    let mut table = transaction.open_table(ENTRIES)?;
    for (key, entry) in entries {
        match entry.map(|entry| serde_json::to_vec(entry).expect("its maps have no odd keys")) {
            Some(text) => table.insert(
                key.as_str(),
                &[&XxHash3_64::oneshot(&text).to_le_bytes(), &text[..]].concat()[..],
            )?,
            None => table.remove(key.as_str())?,
        };
    }
    drop(table);
    Ok(transaction.commit()?)
}

impl CatalogFile {
    pub fn open(folder: &Path) -> Result<(Self, Vec<Entry>)> {
        let path = folder.join("catalog.redb");
        let load = || {
            let loaded = catch_unwind(|| {
                connect(&path).and_then(|database| Ok((read(&database)?, database)))
            });
            let loaded = loaded
                .unwrap_or_else(|_| Err(redb::Error::Corrupted("it cannot be read".to_owned())));
            loaded.map_err(|cause| failure(&path, cause))
        };
        let (entries, database) = match load() {
            Err(error) if error.kind() == crate::ErrorKind::Damaged => {
                warn(format_args!("{error}. It is set aside, and made again from the others"));
                fs::rename(&path, path.with_extension("damaged")).cannot_be("moved", &path)?;
                load()?
            }
            loaded => loaded?,
        };
        let entries = entries.into_iter().collect::<Option<_>>().ok_or_else(|| newer(&path))?;
        sync_folder(folder)?;
        Ok((Self { path, database: Some(database) }, entries))
    }

    /// Writes or removes all of them, or none.
    pub fn write(&mut self, entries: &BTreeMap<String, Option<&Entry>>) -> Result<()> {
        let database = self.database.take().map_or_else(|| connect(&self.path), Ok);
        let written = database.and_then(|database| write(&database, entries).map(|()| database));
        self.database = Some(written.map_err(|cause| failure(&self.path, cause))?);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_that_is_not_understood_is_no_damage() {
        let (folder, text) = (tempfile::tempdir().unwrap(), br#"{"later": 1}"#);
        let open_with = |checksum: u64| {
            let database = connect(&folder.path().join("catalog.redb")).unwrap();
            let (transaction, value) =
                (database.begin_write().unwrap(), [&checksum.to_le_bytes()[..], text].concat());
            transaction.open_table(ENTRIES).unwrap().insert("set/t", &value[..]).unwrap();
            transaction.commit().unwrap();
            drop(database);
            let entries = CatalogFile::open(folder.path()).map(|(_, entries)| entries);
            (entries.map_err(|error| error.kind()), folder.path().join("catalog.damaged").exists())
        };
        assert_eq!(open_with(XxHash3_64::oneshot(text)), (Err(crate::ErrorKind::Newer), false));
        assert_eq!(open_with(0), (Ok(Vec::new()), true));
    }
}
