//! Small files that are replaced whole, and locks.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use pagewell_sets::internal::sync_folder;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::error::{Context, Result, damaged, newer};

/// That of a cluster's folder, and of a node's with its catalog.
const FORMAT_VERSION: u64 = 1;
/// No more of a key or of settings is read.
const MOST_FILE_BYTES: u64 = 1 << 20;

/// Options for a file that only its owner can read.
pub fn private() -> fs::OpenOptions {
    let mut options = File::options();
    options.write(true).create(true).mode(0o600);
    options
}

/// Nothing if there is no such file.
pub fn read(path: &Path) -> Result<Option<String>> {
    let mut text = String::new();
    match File::open(path).and_then(|file| file.take(MOST_FILE_BYTES).read_to_string(&mut text)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(|_| Some(text)).cannot_be("read", path),
    }
}

/// It is durable on return.
pub fn write(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_added_extension("draft");
    let replace = || {
        let mut file = private().truncate(true).open(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all().and_then(|()| fs::rename(&draft, path))
    };
    replace().cannot_be("written", path)?;
    path.parent().map_or(Ok(()), sync_folder)
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let Some(text) = read(path)? else { return Ok(None) };
    let wrong = |cause: serde_json::Error| {
        damaged(format_args!("{path:?} is damaged: {}", cause.to_string().escape_debug()))
    };
    let value: Value = serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(wrong)?;
    match value["version"].as_u64() {
        Some(FORMAT_VERSION) => serde_json::from_value(value).map_err(wrong),
        Some(version) if version > FORMAT_VERSION => Err(newer(path)),
        _ => {
            Err(damaged(format_args!("{path:?} is damaged, or not Pagewell's: it has no version")))
        }
    }
}

pub fn write_json(path: &Path, content: &impl Serialize) -> Result<()> {
    let mut value = serde_json::to_value(content).expect("it is a plain struct");
    value["version"] = FORMAT_VERSION.into();
    write(path, &format!("{value:#}\n"))
}

/// Returns whether this process now has the lock of `file`.
pub fn try_lock(file: &File, path: &Path) -> Result<bool> {
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Ok(false),
        result => result.map(|()| true).map_err(io::Error::from).cannot_be("locked", path),
    }
}
