//! The digest of a part. It is stored, so it depends on the values alone: not on a budget, or on Arrow's version.

use std::sync::{Arc, Mutex};

use arrow_array::{Array, BooleanArray, cast::AsArray, make_array};
use arrow_schema::{ArrowError, DataType};
use pagewell_cluster::internal::invalid;
use pagewell_rpc::lock;
use pagewell_sets::internal::{self, raw};
use pagewell_sets::{Draft, Kind, Set, Writer};
use twox_hash::XxHash3_128;

use crate::Result;
use crate::ids::Digest;

/// A column, or the values within those of a nested one. What differs in kind is hashed apart, so
/// that it does not matter where a batch ends.
#[derive(Default)]
struct Column {
    rows: u64,
    nulls: XxHash3_128,
    lengths: XxHash3_128,
    values: XxHash3_128,
    children: Vec<Column>,
}

/// Lets `work` write records, and digests them beside that.
pub fn write<T>(draft: &Draft, work: impl FnOnce(&mut Writer) -> T) -> Result<(T, Digest)> {
    let hasher = Arc::new(Mutex::new(XxHash3_128::new()));
    let own = Arc::clone(&hasher);
    let result =
        raw::write_inspected(draft, Box::new(move |content| lock(&own).write(content)), work)?;
    let digest = lock(&hasher).finish_128();
    Ok((result, Digest(digest)))
}

pub fn of(set: &Set) -> Result<Digest> {
    let mut hasher = XxHash3_128::new();
    if set.description().kind != Kind::Table {
        // Each record lies behind its length, with no gap.
        set.scan().try_for_each(|page| page.map(|page| hasher.write(raw::content(&page).0)))?;
        return Ok(Digest(hasher.finish_128()));
    }
    let schema = internal::whole_schema(set)?;
    let mut columns = Vec::from_iter(schema.fields().iter().map(|_| Column::default()));
    for batch in internal::whole_rows(set) {
        let added = columns
            .iter_mut()
            .zip(batch?.columns())
            .try_for_each(|(column, values)| column.add(values));
        added
            .map_err(|cause| invalid(format_args!("a table's digest cannot be taken: {cause}")))?;
    }
    for (field, column) in schema.fields().iter().zip(&columns) {
        hasher.write(&XxHash3_128::oneshot(field.name().as_bytes()).to_le_bytes());
        column.finish(&mut hasher);
    }
    Ok(Digest(hasher.finish_128()))
}

impl Column {
    fn child(&mut self, index: usize) -> &mut Self {
        if self.children.len() <= index {
            self.children.resize_with(index + 1, Self::default);
        }
        &mut self.children[index]
    }

    fn add(&mut self, array: &dyn Array) -> Result<(), ArrowError> {
        let plain = match array.data_type() {
            DataType::Dictionary(_, values) => Some(&**values),
            DataType::RunEndEncoded(_, values) => Some(values.data_type()),
            DataType::Utf8View => Some(&DataType::LargeUtf8),
            DataType::BinaryView => Some(&DataType::LargeBinary),
            _ => None,
        };
        if let Some(plain) = plain {
            return self.add(&arrow_cast::cast(array, plain)?);
        }
        let first = self.rows;
        self.rows += array.len() as u64;
        let Some(nulls) = array.nulls().filter(|nulls| nulls.null_count() > 0) else {
            return self.add_valid(array);
        };
        (!nulls.inner())
            .set_indices()
            .for_each(|row| self.nulls.write(&(first + row as u64).to_le_bytes()));
        self.add_valid(&arrow_select::filter::filter(
            array,
            &BooleanArray::new(nulls.inner().clone(), None),
        )?)
    }

    /// Hashes the lengths of the values, and returns where they start and how much they take.
    fn add_lengths(&mut self, offsets: &[impl Copy + Into<i64>]) -> (usize, usize) {
        let at = |index: usize| offsets[index].into();
        let lengths = Vec::from_iter(
            (1..offsets.len()).map(|index| (at(index) - at(index - 1)).to_le_bytes()),
        );
        self.lengths.write(lengths.as_flattened());
        (at(0) as usize, (at(offsets.len() - 1) - at(0)) as usize)
    }

    fn add_valid(&mut self, array: &dyn Array) -> Result<(), ArrowError> {
        use DataType::*;
        let (data, rows) = (array.to_data(), array.len());
        match array.data_type() {
            _ if rows == 0 => {}
            Null => {}
            Boolean => {
                self.values.write(&Vec::from_iter(array.as_boolean().values().iter().map(u8::from)))
            }
            kind @ (Utf8 | Binary | List(_) | Map(..) | LargeUtf8 | LargeBinary | LargeList(_)) => {
                let (start, length) = match kind {
                    LargeUtf8 | LargeBinary | LargeList(_) => {
                        self.add_lengths(&data.buffer::<i64>(0)[..=rows])
                    }
                    _ => self.add_lengths(&data.buffer::<i32>(0)[..=rows]),
                };
                match data.child_data().first() {
                    Some(items) => {
                        self.child(0).add(&make_array(items.clone()).slice(start, length))?
                    }
                    None => self.values.write(&data.buffers()[1][start..][..length]),
                }
            }
            FixedSizeList(..) => self.child(0).add(array.as_fixed_size_list().values())?,
            Struct(_) => {
                let mut fields = array.as_struct().columns().iter().enumerate();
                fields.try_for_each(|(index, field)| self.child(index).add(field))?;
            }
            kind => {
                let width = if let FixedSizeBinary(width) = kind {
                    Some(*width as usize)
                } else {
                    kind.primitive_width()
                };
                let width = width.ok_or_else(|| ArrowError::NotYetImplemented(kind.to_string()))?;
                self.values.write(&data.buffers()[0][data.offset() * width..][..rows * width]);
            }
        }
        Ok(())
    }

    fn finish(&self, into: &mut XxHash3_128) {
        into.write(&self.rows.to_le_bytes());
        [&self.nulls, &self.lengths, &self.values]
            .iter()
            .for_each(|hasher| into.write(&hasher.finish_128().to_le_bytes()));
        self.children.iter().for_each(|child| child.finish(into));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use arrow_array::types::{Int8Type, Int32Type};
    use arrow_array::*;
    use pagewell_sets::Node;

    use super::*;

    fn node() -> Node {
        Node::builder().override_environment().memory("16M").start().unwrap()
    }

    #[test]
    fn bytes_have_one_digest_in_pages_of_any_size_and_another_in_other_records() {
        let node = node();
        let digest = |page_bytes: usize, lengths: &[usize]| {
            let draft = node.temporary().page_bytes(page_bytes).begin().unwrap();
            let (pushed, digest) = write(&draft, |writer| {
                lengths.iter().try_for_each(|&length| {
                    writer.push(&Vec::from_iter((0..length).map(|index| (index % 251) as u8)))
                })
            })
            .unwrap();
            pushed.unwrap();
            assert_eq!(of(&draft.commit().unwrap()).unwrap(), digest);
            digest
        };
        assert_eq!(
            digest(16 << 10, &[9, 16_000, 900, 70_000, 16_000, 500, 16_000]),
            digest(1 << 20, &[9, 16_000, 900, 70_000, 16_000, 500, 16_000])
        );
        assert_ne!(digest(16 << 10, &[9, 500]), digest(16 << 10, &[500, 9]));
    }

    /// Each kind of column, with another value in row `odd` of the column `changed`.
    fn table(changed: usize, odd: usize) -> RecordBatch {
        let rows = |column: usize| {
            (0..3000).map(move |row| {
                Some((row % 90 + usize::from((column, row) == (changed, odd))) as i32)
                    .filter(|&value| value % 7 != 3)
            })
        };
        let words = |column| {
            Vec::from_iter(rows(column).map(|value| value.map(|value| "w".repeat(value as usize))))
        };
        let lists = |column| rows(column).map(|value| value.map(|value| [Some(value), None]));
        let inner: ArrayRef = Arc::new(Int32Array::from_iter(rows(7)));
        let columns: [ArrayRef; 9] = [
            Arc::new(Int32Array::from_iter(rows(0))),
            Arc::new(BooleanArray::from_iter(
                rows(1).map(|value| value.map(|value| value % 2 == 0)),
            )),
            Arc::new(StringArray::from_iter(words(2))),
            Arc::new(StringViewArray::from_iter(words(3))),
            Arc::new(DictionaryArray::<Int8Type>::from_iter(words(4).iter().map(Option::as_deref))),
            Arc::new(LargeListArray::from_iter_primitive::<Int32Type, _, _>(lists(5))),
            Arc::new(FixedSizeListArray::from_iter_primitive::<Int32Type, _, _>(lists(6), 2)),
            Arc::new(StructArray::try_from(vec![("inner", inner)]).unwrap()),
            Arc::new(RunArray::<Int32Type>::from_iter(words(8).iter().map(Option::as_deref))),
        ];
        RecordBatch::try_from_iter(
            columns.into_iter().enumerate().map(|(index, column)| (index.to_string(), column)),
        )
        .unwrap()
    }

    #[test]
    fn a_table_has_one_digest_in_batches_of_any_size_and_another_with_any_other_value() {
        let node = node();
        let digest = |table: RecordBatch, step: usize, page_bytes: usize| {
            let draft =
                node.temporary().page_bytes(page_bytes).begin_table(table.schema()).unwrap();
            let mut writer = draft.writer();
            (0..3000).step_by(step).for_each(|start| {
                writer.push(&table.slice(start, step.min(3000 - start))).unwrap()
            });
            drop(writer);
            of(&draft.commit().unwrap()).unwrap()
        };
        let usual = digest(table(9, 0), 3000, 1 << 20);
        assert_eq!(
            [digest(table(9, 0), 701, 1 << 20), digest(table(9, 0), 37, 32 << 10)],
            [usual; 2]
        );
        // The second becomes null.
        let others = (0..9)
            .flat_map(|column| [2701, 2702].map(|row| digest(table(column, row), 3000, 1 << 20)));
        assert_eq!(BTreeSet::from_iter(others.chain([usual])).len(), 19);
    }
}
