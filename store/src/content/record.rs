//! The file that gives a recipe a name.

use std::fs::File;
use std::io::{ErrorKind::NotFound, Read};
use std::path::Path;

use super::digest::{DIGEST_BYTES, Digest, take};
use super::error::{Context, Error, ErrorKind, Result};
use super::recipe::{BlockSize, MOST_BYTES, Recipe};

/// The longest name.
pub const MOST_NAME_BYTES: usize = 1024;
const HEAD_BYTES: usize = 18 + DIGEST_BYTES;
const MOST_RECORD_BYTES: usize = 2 * (HEAD_BYTES + MOST_NAME_BYTES + 4);

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// Contents that never change.
    Snapshot = 0,
    /// The last commit of a region.
    Region = 1,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub name: String,
    pub kind: Kind,
    pub recipe: Recipe,
    /// When it was written, since 1970.
    pub seconds: u64,
    /// Both of its copies are.
    pub is_whole: bool,
}

impl Record {
    pub fn encode(&self) -> Vec<u8> {
        let Recipe { root, bytes, block_size } = self.recipe;
        let kind = [self.kind as u8, block_size.order()];
        let mut copy = [
            &kind[..],
            &bytes.to_le_bytes(),
            &self.seconds.to_le_bytes(),
            &root.0,
            self.name.as_bytes(),
        ]
        .concat();
        copy.extend(crc32fast::hash(&copy).to_le_bytes());
        copy.repeat(2)
    }

    fn decode_copy(copy: &[u8], is_whole: bool) -> Option<Self> {
        let (mut body, checksum) = copy.split_last_chunk()?;
        (body.len() > HEAD_BYTES && crc32fast::hash(body) == u32::from_le_bytes(*checksum))
            .then_some(())?;
        let [kind, order] = take(&mut body);
        let [bytes, seconds] = [take(&mut body), take(&mut body)].map(u64::from_le_bytes);
        let recipe = Recipe {
            root: Digest(take(&mut body)),
            bytes,
            block_size: BlockSize::of_order(order)?,
        };
        let kind = *[Kind::Snapshot, Kind::Region].get(usize::from(kind))?;
        let name = str::from_utf8(body).ok()?.to_owned();
        (bytes <= MOST_BYTES).then_some(Self { name, kind, recipe, seconds, is_whole })
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (first, second) = bytes.split_at(bytes.len() / 2);
        [first, second].into_iter().find_map(|copy| Self::decode_copy(copy, first == second))
    }

    /// Returns nothing if there is no such file.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        let mut bytes = Vec::new();
        match File::open(path)
            .and_then(|file| file.take(MOST_RECORD_BYTES as u64).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() == NotFound => return Ok(None),
            read => read.doing("read", path)?,
        };
        Self::decode(&bytes).map(Some).ok_or_else(|| damage(path))
    }
}

pub fn damage(path: &Path) -> Error {
    let message = format!(
        "the record {path:?} is damaged: restore that file, or delete it to give up what it named"
    );
    Error::new(ErrorKind::Damaged, message)
}
