//! A table's schema, and which of its columns users see.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_ipc::reader::StreamReader;
use arrow_schema::{ArrowError, DataType, Schema, SchemaRef};

use crate::error::{Error, ErrorKind, Result};

/// Marks a column that users do not see. Its value is the index of the column that it spells for the export, if any.
pub(crate) const SPELLING_KEY: &str = "pagewell:spelling-of";

pub(crate) fn unreadable(error: ArrowError) -> Error {
    Error::new(ErrorKind::Damaged, format_args!("a page holds no Arrow batch: {error}"))
}

/// A stored schema, with its hidden columns.
pub fn decode_schema(bytes: &[u8]) -> Result<SchemaRef> {
    Ok(StreamReader::try_new(bytes, None).map_err(unreadable)?.schema())
}

/// The indices of the columns that users see.
pub fn visible(schema: &Schema) -> Vec<usize> {
    (0..schema.fields().len())
        .filter(|&index| !schema.field(index).metadata().contains_key(SPELLING_KEY))
        .collect()
}

/// A stored schema without the others.
pub fn visible_schema(bytes: &[u8]) -> Result<SchemaRef> {
    let schema = decode_schema(bytes)?;
    Ok(Arc::new(schema.project(&visible(&schema)).map_err(unreadable)?))
}

/// The same for a batch.
pub fn visible_columns(batch: RecordBatch) -> Result<RecordBatch> {
    batch.project(&visible(batch.schema_ref())).map_err(unreadable)
}

/// Such batches are not joined: their dictionaries may have more values than their keys can tell apart.
pub fn has_dictionary(schema: &Schema) -> bool {
    schema
        .flattened_fields()
        .iter()
        .any(|field| matches!(field.data_type(), DataType::Dictionary(..)))
}
