//! One schema for the partitions of a table, each of which a task has made on its own.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use pagewell_cluster::internal::invalid;
use pagewell_sets::internal::{self, visible_columns, visible_schema};
use pagewell_sets::{NewSet, Set};

use crate::Result;

/// Each of `parts` is a stored schema, and a count of rows.
///
/// The types of a CSV file come from its values, so a column whose types differ is text.
pub fn common<'a>(
    name: &str,
    parts: impl Iterator<Item = (&'a [u8], u64)> + Clone,
) -> Result<Vec<u8>> {
    let differ =
        |what: &str| invalid(format_args!("the partitions of {name:?} have different {what}"));
    let is_empty = parts.clone().all(|(_, rows)| rows == 0);
    let mut telling =
        parts.clone().filter(|&(_, rows)| is_empty || rows > 0).map(|(schema, _)| schema);
    let first = telling.next().expect("a set has a partition");
    if parts.clone().any(|(schema, _)| schema.is_empty() != first.is_empty()) {
        return Err(differ("kinds: some are tables, and some are not"));
    }
    if telling.clone().all(|schema| schema == first) {
        return Ok(first.to_vec());
    }
    let mut fields = Vec::from_iter(
        visible_schema(first)?.fields().iter().map(|field| Field::clone(field).with_nullable(true)),
    );
    for schema in telling {
        let schema = visible_schema(schema)?;
        if !schema.fields().iter().map(|field| field.name()).eq(fields.iter().map(Field::name)) {
            return Err(differ("columns: each run has to write the same header"));
        }
        for (own, other) in fields
            .iter_mut()
            .zip(schema.fields())
            .filter(|(own, other)| own.data_type() != other.data_type())
        {
            if own.data_type().is_nested() || other.data_type().is_nested() {
                return Err(differ(&format!("types in the column {:?}", own.name())));
            }
            *own = Field::new(own.name(), DataType::Utf8, true);
        }
    }
    let mut bytes = Vec::new();
    internal::encode(&Arc::new(Schema::new(fields)), None, &mut bytes).map(|()| bytes)
}

/// A partition's batch in the set's `schema`.
pub fn conform(batch: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    if batch.schema_ref() == schema {
        return Ok(batch);
    }
    let (batch, options) =
        (visible_columns(batch)?, arrow_cast::CastOptions { safe: false, ..Default::default() });
    let cast = |(column, field): (_, &Arc<Field>)| {
        arrow_cast::cast_with_options(column, field.data_type(), &options)
    };
    let columns = batch
        .columns()
        .iter()
        .map(|column| &**column)
        .zip(schema.fields())
        .map(cast)
        .collect::<Result<_, _>>();
    columns.and_then(|columns| RecordBatch::try_new(Arc::clone(schema), columns)).map_err(|cause| {
        invalid(format_args!("a partition does not fit the columns of its set: {cause}"))
    })
}

/// The columns that users see of a set with this stored schema.
pub fn visible(schema: &[u8]) -> Result<SchemaRef> {
    if schema.is_empty() {
        Err(invalid("the set holds bytes, and no table"))
    } else {
        visible_schema(schema)
    }
}

pub fn no_bytes() -> crate::Error {
    invalid("the set is a table: read its batches")
}

/// Makes one table, with the stored `schema`, of the batches of its partitions.
pub fn merge(
    new: NewSet,
    schema: &[u8],
    batches: impl Iterator<Item = Result<RecordBatch>>,
) -> Result<Set> {
    let schema = internal::decode_schema(schema)?;
    let draft = internal::begin_whole_table(new, Arc::clone(&schema))?;
    let mut writer = draft.writer();
    batches.into_iter().try_for_each(|batch| writer.push(&conform(batch?, &schema)?))?;
    drop(writer);
    draft.commit()
}
