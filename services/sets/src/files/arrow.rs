//! Arrow files and streams. One batch can be all of a file, so they are mapped and not read.
#![allow(unsafe_code)]

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::Duration;

use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::convert::fb_to_schema;
use arrow_ipc::reader::{FileDecoder, StreamDecoder, read_footer_length};
use arrow_ipc::{Block, root_as_footer, root_as_message};
use arrow_schema::{ArrowError, SchemaRef};
use memmap2::{Mmap, UncheckedAdvice};
use pagewell_pager::config::Readable;

use super::source::Source;
use crate::error::{Error, Result};
use crate::set::{NewSet, Set};

/// How often the pages of the file are unmapped, and what comes in meanwhile.
const UNMAPPING_INTERVAL: Duration = Duration::from_millis(1);
const MAPPED_BYTES: usize = 8 << 20;
/// The length of the footer, and the mark.
const TRAILER_BYTES: usize = 10;
/// Neither zstd nor LZ4 shrinks anything more than this.
const MOST_RATIO: usize = 1 << 16;

struct Mapping(Arc<Mmap>);

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Each batch, and where in the file it ends.
type Batches = Box<dyn Iterator<Item = Result<(RecordBatch, usize), ArrowError>>>;

/// The schema, the batches, and the most that one of those takes on the heap.
type Opened = (SchemaRef, Batches, usize);

fn malformed(what: impl ToString) -> ArrowError {
    ArrowError::ParseError(what.to_string())
}

fn open_file(bytes: Buffer) -> Result<Opened, ArrowError> {
    let (body, trailer) =
        bytes.split_last_chunk::<TRAILER_BYTES>().ok_or_else(|| malformed("no footer"))?;
    let start = body
        .len()
        .checked_sub(read_footer_length(*trailer)?)
        .ok_or_else(|| malformed("no footer"))?;
    let footer = root_as_footer(&body[start..]).map_err(malformed)?;
    let schema = footer.schema().filter(|schema| schema.endianness().equals_to_target_endianness());
    let schema = Arc::new(fb_to_schema(
        schema.ok_or_else(|| malformed("no schema in this machine's byte order"))?,
    ));
    let whole = bytes.clone();
    let data_of = move |block: &Block| {
        let [start, head, body] =
            [block.offset(), block.metaDataLength().into(), block.bodyLength()]
                .map(|number| number as usize);
        let end = start.saturating_add(head).saturating_add(body);
        (end <= whole.len())
            .then(|| (whole.slice_with_length(start, end - start), end))
            .ok_or_else(|| malformed("a batch lies beyond the end"))
    };
    let mut all = footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten();
    let heap_bytes = all
        .try_fold(0, |most, block| measure(&data_of(block)?.0).map(|(_, bytes)| bytes.max(most)))?;
    let mut decoder = FileDecoder::new(Arc::clone(&schema), footer.version());
    for block in footer.dictionaries().iter().flatten() {
        decoder.read_dictionary(block, &data_of(block)?.0)?;
    }
    let blocks: Vec<Block> = footer
        .recordBatches()
        .ok_or_else(|| malformed("no list of batches"))?
        .iter()
        .copied()
        .collect();
    let read = move |block: Block| {
        let (data, end) = data_of(&block)?;
        Ok((
            decoder
                .read_record_batch(&block, &data)?
                .ok_or_else(|| malformed("a batch is missing"))?,
            end,
        ))
    };
    Ok((schema, Box::new(blocks.into_iter().map(read)), heap_bytes))
}

fn open_stream(mut bytes: Buffer) -> Result<Opened, ArrowError> {
    let (mut rest, mut heap_bytes) = (&bytes[..], 0);
    while !rest.is_empty() {
        let (length, inflated) = measure(rest)?;
        (rest, heap_bytes) = (&rest[length..], heap_bytes.max(inflated));
    }
    let (mut decoder, length) = (StreamDecoder::new(), bytes.len());
    let first = decoder.decode(&mut bytes)?.map(|batch| Ok((batch, length - bytes.len())));
    let schema = decoder.schema().ok_or_else(|| malformed("no schema"))?;
    let next = move || match decoder.decode(&mut bytes) {
        Ok(None) => decoder.finish().err().map(Err),
        batch => batch.transpose().map(|batch| Ok((batch?, length - bytes.len()))),
    };
    Ok((schema, Box::new(first.into_iter().chain(std::iter::from_fn(next))), heap_bytes))
}

/// The length of the message that `bytes` starts with, and what its compressed buffers will take.
///
/// The decoder allocates what a damaged length says, which ends the process.
fn measure(bytes: &[u8]) -> Result<(usize, usize), ArrowError> {
    let rest = bytes.strip_prefix(&[0xff; 4]).unwrap_or(bytes);
    let split = rest
        .split_first_chunk()
        .and_then(|(length, rest)| rest.split_at_checked(u32::from_le_bytes(*length) as usize));
    let (head, body) = split.ok_or_else(|| malformed("a message is cut"))?;
    if head.is_empty() {
        return Ok((bytes.len(), 0));
    }
    let message = root_as_message(head).map_err(malformed)?;
    if message
        .header_as_schema()
        .is_some_and(|schema| !schema.endianness().equals_to_target_endianness())
    {
        return Err(malformed("no schema in this machine's byte order"));
    }
    let batch =
        message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
    let buffers =
        batch.filter(|batch| batch.compression().is_some()).and_then(|batch| batch.buffers());
    let mut inflated =
        buffers.iter().flatten().filter(|buffer| buffer.length() > 0).map(|buffer| {
            let own = body.get(buffer.offset() as usize..)?.get(..buffer.length() as usize)?;
            Some(i64::from_le_bytes(*own.first_chunk()?).max(0) as usize)
                .filter(|&length| length / MOST_RATIO <= own.len())
        });
    let inflated = inflated.try_fold(0, |sum: usize, length| sum.checked_add(length?));
    let inflated = inflated.filter(|&length| Vec::<u8>::new().try_reserve_exact(length).is_ok());
    let end =
        (bytes.len() - body.len()).saturating_add(message.bodyLength() as usize).min(bytes.len());
    Ok((
        end,
        inflated.ok_or_else(|| {
            malformed("a compressed buffer is longer than it can be, or than there is memory")
        })?,
    ))
}

pub fn load(new: NewSet, mut source: Source, notes: &mut Vec<String>) -> Result<Set> {
    let budget_bytes = new.node.link.budget_bytes;
    let (file, mut room) = (source.as_file(&new.node)?, new.node.link.reserve(MAPPED_BYTES)?);
    // SAFETY: like any reader, we need the file not to change while it is loaded.
    let mapping = Arc::new(
        unsafe { Mmap::map(&file) }
            .map_err(|error| Error::io("the file cannot be mapped", error))?,
    );
    let (bytes, mapping) =
        (Buffer::from(bytes::Bytes::from_owner(Mapping(Arc::clone(&mapping)))), &*mapping);
    thread::scope(|scope| {
        let (_working, done) = channel::<()>();
        let _ = thread::Builder::new().spawn_scoped(scope, move || {
            while done.recv_timeout(UNMAPPING_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                // SAFETY: the mapping is only read, so the same bytes come back from the file.
                let _ = unsafe { mapping.unchecked_advise(UncheckedAdvice::DontNeed) };
            }
        });
        let opened =
            if bytes.starts_with(b"ARROW1") { open_file(bytes) } else { open_stream(bytes) };
        let (schema, batches, heap_bytes) = opened.map_err(|error| source.damage(error))?;
        room.resize(MAPPED_BYTES + heap_bytes)?;
        if heap_bytes > budget_bytes {
            notes.push(format!("a compressed batch took {} at once, which is over the budget: save the file in smaller batches, or without compression", Readable(heap_bytes as u64)));
        }
        let draft = new.begin_table(schema)?;
        let mut writer = draft.writer();
        for next in batches {
            let (batch, end) = next.map_err(|error| source.damage(error))?;
            writer.push(&batch)?;
            source.options.report("Storing", end as u64, Some(mapping.len() as u64));
        }
        drop(writer);
        draft.commit()
    })
}
