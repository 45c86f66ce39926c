//! Arrow files and streams. One batch can be all of a file, so they are mapped and not read.
#![allow(unsafe_code)]

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::Duration;

use arrow_array::{ArrayRef, RecordBatch, make_array};
use arrow_buffer::Buffer;
use arrow_ipc::convert::fb_to_schema;
use arrow_ipc::reader::{FileDecoder, StreamDecoder, read_footer_length};
use arrow_ipc::{Block, root_as_footer};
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

struct Mapping(Arc<Mmap>);

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Each batch, and where in the file it ends.
type Batches = Box<dyn Iterator<Item = Result<(RecordBatch, usize), ArrowError>>>;

fn malformed(what: impl ToString) -> ArrowError {
    ArrowError::ParseError(what.to_string())
}

fn open_file(bytes: Buffer) -> Result<(SchemaRef, Batches), ArrowError> {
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
    Ok((schema, Box::new(blocks.into_iter().map(read))))
}

fn open_stream(mut bytes: Buffer) -> Result<(SchemaRef, Batches), ArrowError> {
    let (mut decoder, length) = (StreamDecoder::new(), bytes.len());
    let first = decoder.decode(&mut bytes)?.map(|batch| Ok((batch, length - bytes.len())));
    let schema = decoder.schema().ok_or_else(|| malformed("no schema"))?;
    let next = move || match decoder.decode(&mut bytes) {
        Ok(None) => decoder.finish().err().map(Err),
        batch => batch.transpose().map(|batch| Ok((batch?, length - bytes.len()))),
    };
    Ok((schema, Box::new(first.into_iter().chain(std::iter::from_fn(next)))))
}

/// What an array has outside the file's mapping.
fn heap_bytes(array: &ArrayRef, mapping: &[u8]) -> usize {
    let data = array.to_data();
    let own = data
        .buffers()
        .iter()
        .filter(|buffer| !mapping.as_ptr_range().contains(&buffer.as_ptr()))
        .map(Buffer::len);
    own.chain(data.child_data().iter().map(|child| heap_bytes(&make_array(child.clone()), mapping)))
        .sum()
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
        let (schema, batches) = opened.map_err(|error| source.damage(error))?;
        let draft = new.begin_table(schema)?;
        let mut writer = draft.writer();
        for next in batches {
            let (batch, end) = next.map_err(|error| source.damage(error))?;
            // A compressed batch is on the heap, whole. The next is likely to be as large.
            let bytes =
                batch.columns().iter().map(|column| heap_bytes(column, mapping)).sum::<usize>()
                    + MAPPED_BYTES;
            room.resize(room.bytes().max(bytes))?;
            writer.push(&batch)?;
            source.options.report("Storing", end as u64, Some(mapping.len() as u64));
        }
        drop(writer);
        if room.bytes() > budget_bytes + MAPPED_BYTES {
            notes.push(format!("a compressed batch took {} at once, which is over the budget: save the file in smaller batches, or without compression", Readable((room.bytes() - MAPPED_BYTES) as u64)));
        }
        draft.commit()
    })
}
