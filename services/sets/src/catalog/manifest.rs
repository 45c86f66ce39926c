//! The file that says what a write-through set is. `docs/format-services.md` has its bytes.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use pagewell_pager::PAGE_BYTES;
use serde::{Deserialize, Serialize};

use super::{BLOCK_BYTES, checksum};
use crate::description::{Description, Durability, Kind};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::protocol::{Filling, MOST_PAGE_BYTES};

const STEM: &[u8] = b"PWSET";
const VERSION: &[u8] = b"001";
const PREFIX_BYTES: usize = 24;
const ENTRY_BYTES: usize = 32;
const MOST_HEAD_BYTES: usize = 1 << 20;
/// The longest schema of a table, as Arrow encodes it.
pub const MOST_SCHEMA_BYTES: usize = 8 << 20;

/// A later release may add fields that an earlier one can do without.
#[derive(Serialize, Deserialize)]
pub struct Head {
    pub name: String,
    /// 32 hexadecimal digits, drawn for each commit.
    id: String,
    /// Stands for the catalog that has made it.
    pub owner: String,
    page_bytes: u64,
    pages: u64,
    records: u64,
    bytes: u64,
    seconds: u64,
    /// One for each stripe, from the catalog's folder on.
    pub folders: Vec<PathBuf>,
    /// That of the entries, as 16 hexadecimal digits.
    checksum: String,
}

pub struct StoredPage {
    pub stripe: u32,
    pub offset: u64,
    pub checksum: u64,
    pub filling: Filling,
}

/// A manifest whose entries are still to be read.
pub struct Manifest {
    pub head: Head,
    pub id: u128,
    pub schema: Vec<u8>,
    file: File,
    path: PathBuf,
}

pub fn encode(
    description: &Description,
    id: u128,
    owner: &str,
    folders: &[PathBuf],
    schema: &[u8],
    pages: &[StoredPage],
) -> Vec<u8> {
    let mut entries = Vec::with_capacity(pages.len() * ENTRY_BYTES);
    for StoredPage { stripe, offset, checksum, filling } in pages {
        entries.extend([offset, checksum].map(|word| word.to_le_bytes()).as_flattened());
        entries.extend(
            [filling.bytes, filling.records, filling.span, *stripe]
                .map(u32::to_le_bytes)
                .as_flattened(),
        );
    }
    let seconds = description.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let head = Head {
        name: description.name.clone().unwrap_or_default(),
        id: format!("{id:032x}"),
        owner: owner.to_owned(),
        page_bytes: description.page_bytes,
        pages: description.pages,
        records: description.records,
        bytes: description.bytes,
        seconds,
        folders: folders.to_owned(),
        checksum: format!("{:016x}", checksum(&entries)),
    };
    let mut body = serde_json::to_vec(&head).expect("the folders have been checked to be text");
    let lengths = [body.len(), schema.len()].map(|length| (length as u32).to_le_bytes());
    body.extend(schema);
    [STEM, VERSION, lengths.as_flattened(), &checksum(&body).to_le_bytes(), &body, &entries]
        .concat()
}

fn damaged(path: &Path) -> Error {
    Error::new(
        ErrorKind::Damaged,
        format_args!("{path:?} is damaged: restore or delete that file, or load its set again"),
    )
}

fn read_exactly(file: &File, path: &Path, bytes: u64) -> Result<Vec<u8>> {
    let mut buffer = Vec::new();
    file.take(bytes).read_to_end(&mut buffer).cannot_be("read", path)?;
    (buffer.len() as u64 == bytes).then_some(buffer).ok_or_else(|| damaged(path))
}

fn words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    std::array::from_fn(|index| u32::from_le_bytes(bytes.as_chunks().0[index]))
}

fn long(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes.as_chunks().0[0])
}

impl Manifest {
    /// Reads its head, if there is such a file.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let file = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file.cannot_be("read", path)?,
        };
        let prefix = read_exactly(&file, path, PREFIX_BYTES as u64)?;
        match prefix[..8].strip_prefix(STEM) {
            Some(VERSION) => {}
            Some(other) if other > VERSION && other.iter().all(u8::is_ascii_digit) => {
                return Err(Error::new(
                    ErrorKind::Newer,
                    format_args!("a later release has written {path:?}: upgrade Pagewell"),
                ));
            }
            _ => return Err(damaged(path)),
        }
        let [head_bytes, schema_bytes] = words(&prefix[8..]).map(|length| length as usize);
        if head_bytes > MOST_HEAD_BYTES || schema_bytes > MOST_SCHEMA_BYTES {
            return Err(damaged(path));
        }
        let mut body = read_exactly(&file, path, (head_bytes + schema_bytes) as u64)?;
        let is_whole = checksum(&body) == long(&prefix[16..]);
        let schema = body.split_off(head_bytes);
        let head = serde_json::from_slice::<Head>(&body).ok().filter(|head| {
            let sizes = PAGE_BYTES as u64..=MOST_PAGE_BYTES as u64;
            is_whole
                && head.page_bytes.is_power_of_two()
                && sizes.contains(&head.page_bytes)
                && head.pages <= u32::MAX.into()
        });
        let head = head.ok_or_else(|| damaged(path))?;
        let id = u128::from_str_radix(&head.id, 16).map_err(|_| damaged(path))?;
        Ok(Some(Self { head, id, schema, file, path: path.to_owned() }))
    }

    pub fn description(&self) -> Description {
        let head = &self.head;
        Description {
            name: Some(head.name.clone()),
            kind: if self.schema.is_empty() { Kind::Bytes } else { Kind::Table },
            durability: Durability::WriteThrough,
            page_bytes: head.page_bytes,
            pages: head.pages,
            records: head.records,
            bytes: head.bytes,
            stripes: head.folders.len() as u32,
            time: UNIX_EPOCH.checked_add(Duration::from_secs(head.seconds)).unwrap_or(UNIX_EPOCH),
        }
    }

    pub fn pages(&self) -> Result<Vec<StoredPage>> {
        let Self { head, file, path, .. } = self;
        let entries = read_exactly(file, path, head.pages * ENTRY_BYTES as u64)?;
        let page = |entry: &[u8; ENTRY_BYTES]| {
            let [bytes, records, span, stripe] = words(&entry[16..]);
            let (offset, checksum) = (long(entry), long(&entry[8..]));
            let is_sane = (1..=head.page_bytes).contains(&bytes.into())
                && (stripe as usize) < head.folders.len()
                && offset.is_multiple_of(BLOCK_BYTES as u64)
                && offset < 1 << 62;
            is_sane.then_some(StoredPage {
                stripe,
                offset,
                checksum,
                filling: Filling { bytes, records, span },
            })
        };
        let pages: Option<Vec<_>> = entries.as_chunks().0.iter().map(page).collect();
        pages
            .filter(|_| format!("{:016x}", checksum(&entries)) == head.checksum)
            .ok_or_else(|| damaged(path))
    }
}
