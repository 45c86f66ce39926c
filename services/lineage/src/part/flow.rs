//! Between byte streams and the items of a call.

use std::io::{self, Read};

use pagewell_cluster::internal::{Talk, damaged};
use pagewell_sets::internal::io_error;

use crate::{Error, Result};

const ITEM_BYTES: usize = 256 << 10;

/// The bytes of the items that a function gives, until it gives nothing.
pub struct Inflow<'a> {
    next: Option<Next<'a>>,
    item: io::Cursor<Vec<u8>>,
}

type Next<'a> = Box<dyn FnMut() -> Result<Option<Vec<u8>>> + Send + 'a>;

impl<'a> Inflow<'a> {
    pub fn new(next: impl FnMut() -> Result<Option<Vec<u8>>> + Send + 'a) -> Self {
        Self { next: Some(Box::new(next)), item: io::Cursor::default() }
    }

    /// It ends well only if the call does.
    pub fn of_answer(talk: Talk) -> Self {
        let mut talk = Some(talk);
        Self::new(move || match talk.as_mut().map_or(Ok(None), Talk::receive_bytes)? {
            None => talk.take().map_or(Ok(()), Talk::finish).map(|()| None),
            item => Ok(item),
        })
    }
}

impl Read for Inflow<'_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.item.read(target)?;
            let Some(next) = self.next.as_mut().filter(|_| length == 0 && !target.is_empty())
            else {
                return Ok(length);
            };
            match next().map_err(io::Error::other)? {
                Some(item) => self.item = io::Cursor::new(item),
                None => self.next = None,
            }
        }
    }
}

/// Gives back the error that a stream of ours has carried.
pub fn from_io(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => damaged("a part of a set has been cut short"),
        _ => io_error("a file of the job cannot be read", error),
    })
}

/// Gives `take` all of `stream`, in pieces that are not empty.
pub fn pour(mut stream: impl Read, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut piece = Vec::with_capacity(ITEM_BYTES);
    while stream.by_ref().take(ITEM_BYTES as u64).read_to_end(&mut piece).map_err(from_io)? > 0 {
        take(&piece)?;
        piece.clear();
    }
    Ok(())
}
