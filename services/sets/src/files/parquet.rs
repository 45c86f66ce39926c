//! Parquet files.

use std::collections::BTreeSet;
use std::fs::File;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::TimestampMicrosecondType;
use arrow_array::{ArrayRef, make_array};
use arrow_schema::{DataType, FieldRef, Schema, TimeUnit};
use pagewell_pager::config::Readable;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Type;
use parquet::errors::Result as ParquetResult;
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};

use super::source::Source;
use crate::error::Result;
use crate::set::{NewSet, Set};

/// A batch has about this much, and at most so many rows.
const BATCH_BYTES: i64 = 1 << 20;
const MOST_BATCH_ROWS: i64 = 4096;
/// What reading a column takes as a rule: its dictionary, and a page before and after decompression.
const COLUMN_BYTES: i64 = 4 << 20;

fn batch_rows(group: &RowGroupMetaData) -> usize {
    let bytes = |column: &ColumnChunkMetaData| {
        let fixed = column.num_values().saturating_mul(8);
        column
            .unencoded_byte_array_data_bytes()
            .unwrap_or(0)
            .max(column.uncompressed_size())
            .max(fixed)
    };
    let bytes = group.columns().iter().map(bytes).fold(1, i64::saturating_add);
    (BATCH_BYTES.saturating_mul(group.num_rows()) / bytes).clamp(1, MOST_BATCH_ROWS) as usize
}

fn decoding_bytes(group: &RowGroupMetaData) -> usize {
    let bytes = |column: &ColumnChunkMetaData| {
        column.uncompressed_size().saturating_mul(2).clamp(0, COLUMN_BYTES) as usize
    };
    group.columns().iter().map(bytes).sum()
}

/// The same field with any timestamps in nanoseconds in microseconds.
fn coarser(field: &FieldRef) -> FieldRef {
    use DataType::*;
    let data_type = match field.data_type() {
        Timestamp(TimeUnit::Nanosecond, zone) => Timestamp(TimeUnit::Microsecond, zone.clone()),
        List(item) => List(coarser(item)),
        LargeList(item) => LargeList(coarser(item)),
        FixedSizeList(item, length) => FixedSizeList(coarser(item), *length),
        Map(entries, is_sorted) => Map(coarser(entries), *is_sorted),
        Struct(fields) => Struct(fields.iter().map(coarser).collect()),
        other => other.clone(),
    };
    Arc::new((**field).clone().with_data_type(data_type))
}

/// Whether an array has a time in microseconds that nanoseconds cannot hold.
fn would_wrap(array: ArrayRef) -> bool {
    let wraps = |time: i64| time.unsigned_abs() >= (i64::MAX / 1000) as u64;
    match array.as_primitive_opt::<TimestampMicrosecondType>() {
        Some(times) => times.iter().flatten().any(wraps),
        None => array.to_data().child_data().iter().cloned().map(make_array).any(would_wrap),
    }
}

/// The timestamps of Spark and Hive reach years that would wrap around in nanoseconds.
fn widen_timestamps(
    file: &File,
    mut metadata: ArrowReaderMetadata,
    notes: &mut Vec<String>,
) -> ParquetResult<ArrowReaderMetadata> {
    let schema = metadata.metadata().file_metadata().schema_descr_ptr();
    let leaves = (0..schema.num_columns())
        .filter(|&leaf| schema.column(leaf).physical_type() == Type::INT96);
    for column in leaves.map(|leaf| schema.get_column_root_idx(leaf)).collect::<BTreeSet<_>>() {
        let mut fields = metadata.schema().fields().to_vec();
        fields[column] = coarser(&fields[column]);
        let name = fields[column].name().clone();
        let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new_with_metadata(
            fields,
            metadata.schema().metadata().clone(),
        )));
        let wider = ArrowReaderMetadata::try_new(Arc::clone(metadata.metadata()), options)?;
        let reader =
            ParquetRecordBatchReaderBuilder::new_with_metadata(file.try_clone()?, wider.clone());
        for batch in reader.with_projection(ProjectionMask::roots(&schema, [column])).build()? {
            if would_wrap(Arc::clone(batch?.column(0))) {
                notes.push(format!("the column {name:?} has years that nanoseconds cannot hold, so it is in microseconds"));
                metadata = wider;
                break;
            }
        }
    }
    Ok(metadata)
}

pub fn load(new: NewSet, mut source: Source, notes: &mut Vec<String>) -> Result<Set> {
    let (file, link) = (source.as_file(&new.node)?, Arc::clone(&new.node.link));
    let metadata = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new());
    let metadata = metadata
        .and_then(|metadata| widen_timestamps(&file, metadata, notes))
        .map_err(|error| source.damage(error))?;
    let groups = metadata.metadata().row_groups();
    let bytes =
        groups.iter().map(decoding_bytes).max().unwrap_or(0) + metadata.metadata().memory_size();
    let _room = link.reserve(bytes)?;
    if bytes > link.budget_bytes + (32 << 20) {
        notes.push(format!(
            "decoding all columns at once may have taken {}, which is over the budget",
            Readable(bytes as u64)
        ));
    }
    let size = |group: &RowGroupMetaData| group.compressed_size().max(0) as u64;
    let (total_bytes, mut done_bytes) =
        (groups.iter().map(size).fold(0, u64::saturating_add), 0u64);

    let draft = new.begin_table(Arc::clone(metadata.schema()))?;
    let mut writer = draft.writer();
    for (index, group) in groups.iter().enumerate() {
        let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(
            file.try_clone().map_err(|error| source.error(error))?,
            metadata.clone(),
        );
        let batches =
            reader.with_row_groups(vec![index]).with_batch_size(batch_rows(group)).build();
        let mut rows = 0;
        for batch in batches.map_err(|error| source.damage(error))? {
            let batch = batch.map_err(|error| source.damage(error))?;
            writer.push(&batch)?;
            rows += batch.num_rows() as i64;
            let part = (size(group) as f64 * rows as f64 / group.num_rows() as f64) as u64;
            source.options.report("Storing", done_bytes.saturating_add(part), Some(total_bytes));
        }
        if rows != group.num_rows() {
            return Err(source
                .damage(format_args!("a row group has {rows} of its {} rows", group.num_rows())));
        }
        done_bytes = done_bytes.saturating_add(size(group));
    }
    drop(writer);
    draft.commit()
}
