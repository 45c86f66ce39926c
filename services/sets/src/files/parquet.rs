//! Parquet files.

use std::collections::BTreeSet;
use std::fs::File;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{IntervalYearMonthType, TimestampMicrosecondType};
use arrow_array::{ArrayRef, make_array};
use arrow_schema::{DataType, FieldRef, IntervalUnit, Schema, TimeUnit};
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

/// The same field with other types for its leaves.
fn retyped(field: &FieldRef, change: fn(&DataType) -> Option<DataType>) -> FieldRef {
    use DataType::*;
    let data_type = match field.data_type() {
        List(item) => List(retyped(item, change)),
        LargeList(item) => LargeList(retyped(item, change)),
        FixedSizeList(item, length) => FixedSizeList(retyped(item, change), *length),
        Map(entries, is_sorted) => Map(retyped(entries, change), *is_sorted),
        Struct(fields) => Struct(fields.iter().map(|field| retyped(field, change)).collect()),
        leaf => change(leaf).unwrap_or_else(|| leaf.clone()),
    };
    Arc::new((**field).clone().with_data_type(data_type))
}

fn any_leaf(array: &ArrayRef, test: fn(&ArrayRef) -> bool) -> bool {
    test(array)
        || array
            .to_data()
            .child_data()
            .iter()
            .any(|child| any_leaf(&make_array(child.clone()), test))
}

/// Reads a column with other types. Returns the metadata for that, if it shows what the usual types would lose.
fn try_other_types(
    file: &File,
    metadata: &ArrowReaderMetadata,
    column: usize,
    change: fn(&DataType) -> Option<DataType>,
    shows_loss: fn(&ArrayRef) -> bool,
) -> ParquetResult<Option<ArrowReaderMetadata>> {
    let mut fields = metadata.schema().fields().to_vec();
    fields[column] = retyped(&fields[column], change);
    if *fields[column] == *metadata.schema().field(column) {
        return Ok(None);
    }
    let schema = Schema::new_with_metadata(fields, metadata.schema().metadata().clone());
    let other = ArrowReaderMetadata::try_new(
        Arc::clone(metadata.metadata()),
        ArrowReaderOptions::new().with_schema(Arc::new(schema)),
    )?;
    let reader =
        ParquetRecordBatchReaderBuilder::new_with_metadata(file.try_clone()?, other.clone());
    for batch in reader
        .with_projection(ProjectionMask::roots(metadata.parquet_schema(), [column]))
        .build()?
    {
        if any_leaf(batch?.column(0), shows_loss) {
            return Ok(Some(other));
        }
    }
    Ok(None)
}

/// The decoder changes two kinds of value without a word: it wraps the timestamps of Spark and Hive
/// that nanoseconds cannot hold, and it drops the months of an interval.
fn prevent_losses(
    file: &File,
    mut metadata: ArrowReaderMetadata,
    source: &Source,
    notes: &mut Vec<String>,
) -> Result<ArrowReaderMetadata> {
    let in_microseconds = |leaf: &DataType| match leaf {
        DataType::Timestamp(TimeUnit::Nanosecond, zone) => {
            Some(DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))
        }
        _ => None,
    };
    let would_wrap = |array: &ArrayRef| {
        let times = array.as_primitive_opt::<TimestampMicrosecondType>().into_iter().flatten();
        times.flatten().any(|time| time.unsigned_abs() >= (i64::MAX / 1000) as u64)
    };
    let in_months = |leaf: &DataType| {
        (*leaf == DataType::Interval(IntervalUnit::DayTime))
            .then_some(DataType::Interval(IntervalUnit::YearMonth))
    };
    let has_months = |array: &ArrayRef| {
        array
            .as_primitive_opt::<IntervalYearMonthType>()
            .into_iter()
            .flatten()
            .flatten()
            .any(|months| months != 0)
    };

    let schema = metadata.metadata().file_metadata().schema_descr_ptr();
    let old_times = (0..schema.num_columns())
        .filter(|&leaf| schema.column(leaf).physical_type() == Type::INT96);
    let old_times: BTreeSet<_> = old_times.map(|leaf| schema.get_column_root_idx(leaf)).collect();
    for column in 0..metadata.schema().fields().len() {
        let name = metadata.schema().field(column).name().clone();
        let attempt = |change, shows_loss| {
            try_other_types(file, &metadata, column, change, shows_loss)
                .map_err(|error| source.damage(error))
        };
        if attempt(in_months, has_months)?.is_some() {
            return Err(source.error(format_args!("the column {name:?} has intervals with months, which would be lost: save it as text")));
        }
        if old_times.contains(&column)
            && let Some(wider) = attempt(in_microseconds, would_wrap)?
        {
            notes.push(format!("the column {name:?} has years that nanoseconds cannot hold, so it is in microseconds"));
            metadata = wider;
        }
    }
    Ok(metadata)
}

pub fn load(new: NewSet, mut source: Source, notes: &mut Vec<String>) -> Result<Set> {
    let (file, link) = (source.as_file(&new.node)?, Arc::clone(&new.node.link));
    let metadata = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new());
    let metadata =
        prevent_losses(&file, metadata.map_err(|error| source.damage(error))?, &source, notes)?;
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
