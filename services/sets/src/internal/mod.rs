//! What Pagewell's other services need of sets. It is no part of the public API, and changes without notice.

pub mod raw;

use std::fmt::Display;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::reader::StreamDecoder;
use arrow_schema::{Field, SchemaRef};
pub use pagewell_store::real_path;

pub use crate::catalog::{check_name, make_folder, missing, random_id, sync_folder};
pub use crate::error::Context;
pub use crate::files::export::{text_of, write_records, write_table};
pub use crate::files::print::{Printable, Printer};
pub use crate::memory::SharedMemory;
use crate::protocol::Request;
use crate::scan::Scan;
pub use crate::table::columns::{
    decode_schema, has_dictionary, visible, visible_columns, visible_schema,
};
use crate::table::{self, SPELLING_KEY, TableDraft, TableWriter};
use crate::{Error, ErrorKind, NewSet, Node, NodeBuilder, Page, Result, Set, Writer};

pub fn error(kind: ErrorKind, message: impl Display) -> Error {
    Error::new(kind, message)
}

pub fn io_error(what: impl Display, error: io::Error) -> Error {
    Error::io(what, error)
}

pub fn budget_bytes(node: &Node) -> usize {
    node.link.budget_bytes
}

/// Makes room in the pool for `bytes` of the heap, until the result is dropped.
pub fn reserve(node: &Node, bytes: usize) -> Result<impl Send + use<>> {
    node.link.reserve(bytes)
}

pub fn home_of(builder: &NodeBuilder) -> Option<PathBuf> {
    builder.chosen_home()
}

/// Lets the node drop a write-back set that nobody has open, if making it again is cheaper than spilling it.
pub fn price(set: &Set, remaking: Duration) -> Result<()> {
    set.handle.link.call(Request::Price(set.handle.token, remaking)).map(drop)
}

/// The random number of the write-through set that has this name.
pub fn id_of(node: &Node, name: &str) -> Result<Option<u128>> {
    crate::link::ask!(node.link, Request::Identify(name.to_owned()), Identified)
}

pub fn verbatim() -> crate::files::LoadOptions {
    crate::files::LoadOptions::verbatim()
}

pub fn node_of(set: &Set) -> Node {
    Node { link: Arc::clone(&set.handle.link) }
}

/// A column that users do not see.
pub fn hidden(field: Field) -> Field {
    field.with_metadata([(SPELLING_KEY.to_owned(), "nothing".to_owned())].into())
}

/// A table's schema with its hidden columns.
pub fn whole_schema(set: &Set) -> Result<SchemaRef> {
    set.schema().and_then(|_| decode_schema(&set.schema))
}

pub fn begin_whole_table(new: NewSet, schema: SchemaRef) -> Result<TableDraft> {
    new.begin_whole_table(schema)
}

/// Makes a set of the records that `write` pushes.
pub fn make_set(new: NewSet, write: impl FnOnce(&mut Writer) -> Result<()>) -> Result<Set> {
    new.begin()?.fill(write)
}

/// Makes a table of the rows that `write` pushes, with their hidden columns.
pub fn make_whole_table(
    new: NewSet,
    schema: &SchemaRef,
    write: impl FnOnce(&mut TableWriter) -> Result<()>,
) -> Result<Set> {
    new.begin_whole_table(Arc::clone(schema))?.fill(write)
}

pub fn whole_rows(set: &Set) -> impl Iterator<Item = Result<RecordBatch>> + use<> {
    set.batches_by(Page::into_whole_batches)
}

pub fn whole_batches(page: Page) -> Result<Vec<RecordBatch>> {
    page.into_whole_batches()
}

/// Each page of `set`, also after one that cannot be read.
pub fn each_page(set: &Set) -> impl Iterator<Item = Result<Page>> {
    set.parts.iter().flat_map(|&part| Scan::new(&set.handle, Arc::new([part])))
}

/// How many pages a scan of `set` gives.
pub fn scanned_pages(set: &Set) -> usize {
    set.parts.len()
}

/// Only these of them.
pub fn scan_range(set: &Set, pages: Range<usize>) -> Scan {
    Scan::new(&set.handle, set.parts[pages].into())
}

/// Makes `bytes` what a record of a table holds. Without a batch that is only the schema.
pub fn encode(schema: &SchemaRef, batch: Option<RecordBatch>, bytes: &mut Vec<u8>) -> Result<()> {
    table::encode(schema, batch, bytes).map_err(table::unfit)
}

/// About what the values of `batch` take.
pub fn bytes_of(batch: &RecordBatch) -> usize {
    table::estimate(batch)
}

/// The batch that `bytes` starts with.
pub fn decode(bytes: Vec<u8>) -> Result<RecordBatch> {
    let batch =
        StreamDecoder::new().decode(&mut Buffer::from_vec(bytes)).map_err(table::unreadable)?;
    batch.ok_or_else(|| Error::invalid("the record belongs to no table"))
}
