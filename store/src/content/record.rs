//! The file that gives a recipe a name.

use std::fs::File;
use std::io::{ErrorKind::NotFound, Read};
use std::path::Path;

use super::digest::{DIGEST_BYTES, Digest, take};
use super::error::{Context, Error, ErrorKind, Result};
use super::recipe::{MOST_BYTES, Recipe};
use super::size::BlockSize;

/// The longest name.
pub const MOST_NAME_BYTES: usize = 1024;
const HEAD_BYTES: usize = 20 + DIGEST_BYTES;
/// Where the second copy starts.
const COPY_BYTES: usize = 2048;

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
        let length = (HEAD_BYTES + self.name.len()) as u16;
        let kind = [self.kind as u8, block_size.order()];
        let mut copy = [
            &length.to_le_bytes()[..],
            &kind,
            &bytes.to_le_bytes(),
            &self.seconds.to_le_bytes(),
            &root.0,
            self.name.as_bytes(),
        ]
        .concat();
        copy.extend(crc32fast::hash(&copy).to_le_bytes());
        [&copy[..], &vec![0; COPY_BYTES - copy.len()], &copy].concat()
    }

    /// What follows the length of a copy, if its checksum is right.
    fn checked(copy: &[u8]) -> Option<&[u8]> {
        let (body, rest) =
            copy.split_at_checked(u16::from_le_bytes(*copy.first_chunk()?).into())?;
        (body.len() > 2 && crc32fast::hash(body) == u32::from_le_bytes(*rest.first_chunk()?))
            .then(|| &body[2..])
    }

    fn decode(kind: Kind, mut body: &[u8]) -> Option<Self> {
        (1..=MOST_NAME_BYTES).contains(&(body.len() + 2).checked_sub(HEAD_BYTES)?).then_some(())?;
        let [_, order] = take(&mut body);
        let [bytes, seconds] = [take(&mut body), take(&mut body)].map(u64::from_le_bytes);
        let recipe = Recipe {
            root: Digest(take(&mut body)),
            bytes,
            block_size: BlockSize::of_order(order)?,
        };
        let name = str::from_utf8(body).ok()?.to_owned();
        (bytes <= MOST_BYTES).then_some(Self { name, kind, recipe, seconds, is_whole: true })
    }

    /// Returns nothing if there is no such file.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        let mut bytes = Vec::with_capacity(2 * COPY_BYTES);
        match File::open(path)
            .and_then(|file| file.take(2 * COPY_BYTES as u64).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() == NotFound => return Ok(None),
            read => read.doing("read", path)?,
        };
        let body = [0, COPY_BYTES].into_iter().find_map(|start| Self::checked(bytes.get(start..)?));
        let body = body.ok_or_else(|| damage(path))?;
        let kind = [Kind::Snapshot, Kind::Region]
            .into_iter()
            .find(|&kind| kind as u8 == body[0])
            .ok_or_else(|| {
            Error::new(
                ErrorKind::Newer,
                format!("the record {path:?} is of a newer kind: upgrade Pagewell"),
            )
        })?;
        let record = Self::decode(kind, body).ok_or_else(|| damage(path))?;
        Ok(Some(Self { is_whole: record.encode() == bytes, ..record }))
    }
}

pub fn damage(path: &Path) -> Error {
    let message = format!(
        "the record {path:?} is damaged: restore that file, or give up what it named by removing that name or the file"
    );
    Error::new(ErrorKind::Damaged, message)
}
