//! Sets page by page, as they lie in their frames.

use std::thread;

use arrow_array::RecordBatch;
use arrow_buffer::Buffer;

use crate::protocol::{Filling, Request};
pub use crate::records::MOST_HEAD_BYTES;
use crate::relay::{Inspector, Relay};
use crate::writer::write_alone;
use crate::{Draft, Error, NewSet, Page, Records, Result, Set, Writer, table};

/// A table's schema as it is stored, and nothing for any other set.
pub fn schema(set: &Set) -> &[u8] {
    &set.schema
}

pub fn begin(new: NewSet, schema: Vec<u8>) -> Result<Draft> {
    new.begin_with(schema)
}

/// What is used of a page, and how many records or rows that is.
pub fn content(page: &Page) -> (&[u8], u32) {
    (page.bytes(), page.record_count() as u32)
}

pub fn records(content: &[u8]) -> Records<'_> {
    Records(content)
}

pub fn batches(content: Vec<u8>) -> Result<Vec<RecordBatch>> {
    table::batches_in(Buffer::from_vec(content))
}

/// Appends a page of a set with the same page size, whose content `fill` writes.
pub fn put(
    draft: &Draft,
    bytes: usize,
    count: u32,
    fill: impl FnOnce(&mut [u8]) -> Result<()>,
) -> Result<()> {
    if bytes <= draft.handle.page_bytes {
        let mut page = draft.handle.blank(None)?;
        fill(&mut page[..bytes])?;
        return page.seal(Filling { bytes: bytes as u32, records: count, span: 1 });
    }
    let (_room, mut content) = (draft.handle.link.reserve(bytes)?, vec![0; bytes]);
    fill(&mut content)?;
    records(&content).try_for_each(|record| write_alone(&draft.handle, &[record], count).map(drop))
}

/// Returns once all pages of a write-through set are written, so that its commit can hardly fail.
pub fn flush(draft: &Draft) -> Result<()> {
    draft
        .failure
        .check()
        .and_then(|()| draft.handle.link.call(Request::Flush(draft.handle.token)).map(drop))
}

/// Lets `work` write all records of `draft`, and shows `inspect` the contents of its pages in order.
pub fn write_inspected<T>(
    draft: &Draft,
    inspect: Inspector,
    work: impl FnOnce(&mut Writer) -> T,
) -> Result<T> {
    let (relay, serve) = Relay::new(&draft.handle, &draft.failure, inspect);
    thread::scope(|scope| {
        let helper =
            thread::Builder::new().name("pagewell-relay".to_owned()).spawn_scoped(scope, serve);
        helper.map_err(|cause| Error::io("no thread can be started", cause))?;
        let mut writer = draft.writer();
        writer.relay_to(relay);
        Ok(work(&mut writer))
    })
}
