//! A partition of an output: in a pool, and as the stream that crosses the network and is checkpointed.
//!
//! `docs/format-services.md` has the stream's bytes.

pub mod digest;
mod flow;
pub mod schema;

use std::io::{self, Read};

use pagewell_cluster::internal::damaged;
use pagewell_sets::internal::{budget_bytes, error, random_id, raw};
use pagewell_sets::{Draft, NewSet, Node, Page, Scan, Set};

use crate::{ErrorKind, Result};
pub use flow::{Inflow, from_io, pour};

const MAGIC: &[u8; 8] = b"PWPART01";
const VERSION_BYTES: usize = 2;

/// The name of a write-back set, by which a task's process opens it. Dropping this takes the name away.
///
/// It does not keep the set open, so the node may drop one that has a price.
pub struct Name {
    node: Node,
    pub text: String,
}

/// Gives the stream of a set.
pub struct Encoder {
    /// It is taken at the end.
    scan: Option<Scan>,
    head: io::Cursor<Vec<u8>>,
    /// With how much of it has been given.
    page: Option<(Page, usize)>,
}

/// Takes such a stream apart.
pub struct Decoder<R> {
    stream: R,
    page_bytes: usize,
    schema: Vec<u8>,
}

impl Name {
    pub fn new(node: &Node) -> Self {
        Self { node: node.clone(), text: format!("pagewell:part/{:032x}", random_id()) }
    }

    pub fn create(&self) -> NewSet {
        self.node.create(&self.text).write_back()
    }

    /// Nothing if there is no such set.
    pub fn open(&self) -> Result<Option<Set>> {
        match self.node.open(&self.text) {
            Err(error) if error.kind() == ErrorKind::Missing => Ok(None),
            opened => opened.map(Some),
        }
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        let _ = self.node.remove(&self.text);
    }
}

fn page_head(bytes: usize, count: u32) -> Vec<u8> {
    [&(bytes as u64).to_le_bytes()[..], &count.to_le_bytes()].concat()
}

impl Encoder {
    pub fn new(set: &Set) -> Self {
        let schema = raw::schema(set);
        let sizes =
            [set.description().page_bytes as u32, schema.len() as u32].map(u32::to_le_bytes);
        let head = [MAGIC, sizes.as_flattened(), schema].concat();
        Self { scan: Some(set.scan()), head: io::Cursor::new(head), page: None }
    }
}

impl Read for Encoder {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        loop {
            let mut length = self.head.read(target)?;
            if let Some((page, done)) = self.page.as_mut().filter(|_| length == 0) {
                length = (&raw::content(page).0[*done..]).read(target)?;
                *done += length;
            }
            let Some(scan) = self.scan.as_mut().filter(|_| length == 0 && !target.is_empty())
            else {
                return Ok(length);
            };
            self.page = None;
            // A scan ends after an error, and the stream then lacks its end.
            let next = scan
                .next()
                .transpose()
                .map_err(io::Error::other)
                .inspect_err(|_| self.scan = None)?;
            let (content, count) = next.as_ref().map_or((&[][..], 0), raw::content);
            self.head = io::Cursor::new(page_head(content.len(), count));
            self.scan.take_if(|_| next.is_none());
            self.page = next.map(|page| (page, 0));
        }
    }
}

fn take<const N: usize>(stream: &mut impl Read) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).map(|()| bytes).map_err(from_io)
}

fn take_many(stream: &mut impl Read, length: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(length).map_err(|_| {
        error(ErrorKind::Budget, format_args!("there is no memory for a record of {length} bytes"))
    })?;
    stream.take(length as u64).read_to_end(&mut bytes).map_err(from_io)?;
    if bytes.len() == length {
        Ok(bytes)
    } else {
        Err(from_io(io::ErrorKind::UnexpectedEof.into()))
    }
}

impl<R: Read> Decoder<R> {
    pub fn new(mut stream: R) -> Result<Self> {
        match take::<8>(&mut stream)? {
            magic if magic == *MAGIC => {}
            magic if magic.starts_with(&MAGIC[..MAGIC.len() - VERSION_BYTES]) => {
                return Err(error(
                    ErrorKind::Newer,
                    "a checkpoint was written by a later release: upgrade Pagewell",
                ));
            }
            _ => return Err(damaged("a checkpoint holds no part of a set")),
        }
        let page_bytes = u32::from_le_bytes(take(&mut stream)?) as usize;
        let schema_bytes = u32::from_le_bytes(take(&mut stream)?) as usize;
        Ok(Self { schema: take_many(&mut stream, schema_bytes)?, stream, page_bytes })
    }

    fn next_head(&mut self) -> Result<Option<(usize, u32)>> {
        let bytes = u64::from_le_bytes(take(&mut self.stream)?) as usize;
        Ok(Some((bytes, u32::from_le_bytes(take(&mut self.stream)?))).filter(|_| bytes > 0))
    }

    /// The content of the next page, and how many records or rows that is.
    pub fn next_page(&mut self) -> Result<Option<(Vec<u8>, u32)>> {
        self.next_head()?
            .map(|(bytes, count)| Ok((take_many(&mut self.stream, bytes)?, count)))
            .transpose()
    }

    /// Each page is read straight into its frame.
    pub fn into_draft(mut self, new: NewSet) -> Result<Draft> {
        let draft = raw::begin(new.page_bytes(self.page_bytes), std::mem::take(&mut self.schema))?;
        while let Some((bytes, count)) = self.next_head()? {
            raw::put(&draft, bytes, count, |frame| self.stream.read_exact(frame).map_err(from_io))?;
        }
        Ok(draft)
    }
}

/// The size of the pages of a part that will have about `bytes`. Any budget has room for them.
pub fn page_bytes(node: &Node, bytes: u64) -> usize {
    /// A task has a few pinned, and several tasks run at once.
    const PAGE_DIVISOR: usize = 64;
    let usual = 1 << (budget_bytes(node) / PAGE_DIVISOR).clamp(256 << 10, 2 << 20).ilog2();
    (bytes.clamp(16 << 10, usual) as usize).next_power_of_two()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_gives_the_records_back_and_a_cut_one_is_an_error() {
        let node = Node::builder().override_environment().memory("16M").start().unwrap();
        let records =
            [0, 5, 16_381, 16_382, 100_000, 0, 7].map(|length| vec![length as u8; length]);
        let set = node.temporary().page_bytes(16 << 10).write(&records).unwrap();
        let mut stream = Vec::new();
        Encoder::new(&set).read_to_end(&mut stream).unwrap();
        let read = |stream: &[u8]| Decoder::new(stream)?.into_draft(node.temporary())?.commit();

        let mut found = Vec::new();
        read(&stream)
            .unwrap()
            .scan()
            .for_each(|page| found.extend(page.unwrap().records().map(<[u8]>::to_vec)));
        assert_eq!(found, records);
        for end in (0..stream.len()).step_by(997).chain(stream.len() - 13..stream.len()) {
            assert_eq!(
                read(&stream[..end]).err().map(|error| error.kind()),
                Some(ErrorKind::Damaged)
            );
        }
        stream[7] = b'2';
        assert_eq!(read(&stream).err().map(|error| error.kind()), Some(ErrorKind::Newer));
    }
}
