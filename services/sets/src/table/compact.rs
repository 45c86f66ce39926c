//! Makes a slice of an array hold only its own values.
//!
//! Arrow writes all buffers of a view and all values of a dictionary with each slice, at any depth.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, FixedSizeListArray, GenericListArray, MapArray, OffsetSizeTrait, StructArray,
};
use arrow_buffer::OffsetBuffer;
use arrow_schema::{ArrowError, DataType, FieldRef};
use arrow_select::dictionary::garbage_collect_any_dictionary;

/// Whether Arrow writes a slice of this type rightly, and without the rest. Within a list it does neither for a union.
pub fn can_be_cut(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Union(..) | ListView(_) | LargeListView(_) => false,
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => {
            can_be_cut(item.data_type())
        }
        Struct(fields) => fields.iter().all(|field| can_be_cut(field.data_type())),
        Dictionary(_, values) => can_be_cut(values),
        RunEndEncoded(_, values) => {
            !values.data_type().is_nested()
                && !matches!(
                    values.data_type(),
                    Utf8View | BinaryView | Dictionary(..) | RunEndEncoded(..)
                )
        }
        _ => true,
    }
}

/// The offsets from zero on, and the items that they then cover.
fn rebase<O: OffsetSizeTrait>(
    offsets: &OffsetBuffer<O>,
    items: &dyn Array,
) -> Result<(OffsetBuffer<O>, ArrayRef), ArrowError> {
    let (first, last) = (offsets[0], offsets[offsets.len() - 1]);
    let items = compact(&items.slice(first.as_usize(), (last - first).as_usize()))?;
    Ok((OffsetBuffer::new(offsets.iter().map(|&offset| offset - first).collect()), items))
}

fn compact_list<O: OffsetSizeTrait>(
    list: &GenericListArray<O>,
    item: &FieldRef,
) -> Result<ArrayRef, ArrowError> {
    let (offsets, items) = rebase(list.offsets(), list.values())?;
    Ok(Arc::new(GenericListArray::try_new(
        Arc::clone(item),
        offsets,
        items,
        list.nulls().cloned(),
    )?))
}

pub fn compact(column: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    let nulls = column.nulls().cloned();
    Ok(match column.data_type() {
        DataType::Utf8View => Arc::new(column.as_string_view().gc()),
        DataType::BinaryView => Arc::new(column.as_binary_view().gc()),
        DataType::Dictionary(..) => {
            let used = garbage_collect_any_dictionary(column.as_any_dictionary())?;
            used.as_any_dictionary().with_values(compact(used.as_any_dictionary().values())?)
        }
        DataType::List(item) => compact_list(column.as_list::<i32>(), item)?,
        DataType::LargeList(item) => compact_list(column.as_list::<i64>(), item)?,
        DataType::FixedSizeList(item, length @ 1..) => {
            let items = compact(column.as_fixed_size_list().values())?;
            Arc::new(FixedSizeListArray::try_new(Arc::clone(item), *length, items, nulls)?)
        }
        DataType::Map(entry, is_sorted) => {
            let (offsets, entries) = rebase(column.as_map().offsets(), column.as_map().entries())?;
            Arc::new(MapArray::try_new(
                Arc::clone(entry),
                offsets,
                entries.as_struct().clone(),
                nulls,
                *is_sorted,
            )?)
        }
        DataType::Struct(fields) => {
            let children =
                column.as_struct().columns().iter().map(compact).collect::<Result<_, _>>()?;
            Arc::new(StructArray::try_new_with_length(
                fields.clone(),
                children,
                nulls,
                column.len(),
            )?)
        }
        _ => Arc::clone(column),
    })
}
