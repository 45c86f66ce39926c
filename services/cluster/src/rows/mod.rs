//! Batches of rows on their way between shards.
//!
//! Each row has a number, in a last column that users do not see. So equal rows stay apart, a lost
//! one is noticed, and a reader can go on in another replica. A set of bytes is a table of one column.

mod gather;
mod keys;
mod scatter;
mod seen;
mod sort;

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{ArrayRef, LargeBinaryArray, RecordBatch, UInt64Array};
use arrow_schema::{ArrowError, DataType, Field, Schema, SchemaRef};
use pagewell_sets::{Kind, Set, internal};

use crate::error::{Error, Result, damaged, invalid};
pub use keys::{column_of, partitions_of};
pub use scatter::Scatter;
pub use seen::Seen;
pub use sort::{sort, sort_sparse};

pub fn unfit(cause: ArrowError) -> Error {
    invalid(format_args!("rows cannot be rearranged: {cause}"))
}

pub fn numbers(batch: &RecordBatch) -> Result<&[u64]> {
    let last = batch.columns().last().and_then(|column| column.as_primitive_opt::<UInt64Type>());
    last.map(|column| &column.values()[..])
        .ok_or_else(|| damaged("rows have come without their numbers"))
}

/// The schema that `set` has on a cluster.
pub fn schema_of(set: &Set) -> Result<SchemaRef> {
    let own = match set.description().kind {
        Kind::Table => internal::whole_schema(set)?,
        _ => Arc::new(Schema::new(vec![Field::new("record", DataType::LargeBinary, false)])),
    };
    let number = Arc::new(internal::hidden(Field::new("pagewell:row", DataType::UInt64, false)));
    let fields: Vec<_> = own.fields().iter().cloned().chain([number]).collect();
    Ok(Arc::new(Schema::new_with_metadata(fields, own.metadata().clone())))
}

/// Calls `visit` with the rows of `set` in that schema.
pub fn number(set: &Set, mut visit: impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
    let (schema, mut next) = (schema_of(set)?, 0);
    let mut take = |mut columns: Vec<ArrayRef>| {
        let rows = next..next + columns[0].len() as u64;
        next = rows.end;
        columns.push(Arc::new(UInt64Array::from_iter_values(rows)));
        visit(RecordBatch::try_new(Arc::clone(&schema), columns).map_err(unfit)?)
    };
    match set.description().kind {
        Kind::Table => {
            internal::whole_rows(set).try_for_each(|batch| take(batch?.columns().to_vec()))
        }
        _ => set.scan().try_for_each(|page| {
            take(vec![Arc::new(LargeBinaryArray::from_iter_values(Vec::from_iter(
                page?.records(),
            )))])
        }),
    }
}
