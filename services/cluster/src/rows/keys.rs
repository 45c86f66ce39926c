//! The partition of a key. Stored sets depend on it, so it never changes.
//!
//! It hashes the value and not its type, so that equal keys meet whatever the width of their columns.

use arrow_array::cast::AsArray;
use arrow_array::types::{Float16Type, Float32Type, Float64Type};
use arrow_array::{Array, new_empty_array};
use arrow_schema::{DataType, Schema};
use pagewell_sets::internal::visible;
use twox_hash::XxHash3_64;

use crate::error::{Result, invalid};

/// An error lists no more columns than this.
const MOST_LISTED_COLUMNS: usize = 20;

fn of_bytes<Value: AsRef<[u8]>>(values: impl Iterator<Item = Option<Value>>) -> Vec<u64> {
    values.map(|value| value.map_or(0, |value| XxHash3_64::oneshot(value.as_ref()))).collect()
}

/// Both zeros are one key, and so are all that are no number.
fn of_floats(values: impl Iterator<Item = f64>) -> Vec<u64> {
    of_bytes(
        values.map(|value| {
            Some(if value.is_nan() { [0xff; 8] } else { (value + 0.0).to_le_bytes() })
        }),
    )
}

/// Each is widened to 16 bytes, or cut to them.
fn of_integers<const BYTES: usize>(keys: &dyn Array) -> Vec<u64> {
    let (data, is_signed) = (keys.to_data(), !keys.data_type().is_unsigned_integer());
    let values = &data.buffers()[0].as_chunks::<BYTES>().0[data.offset()..][..data.len()];
    of_bytes(values.iter().map(|value| {
        let mut wide = [if is_signed && value[BYTES - 1] > 0x7f { 0xff } else { 0 }; 16];
        wide[..BYTES.min(16)].copy_from_slice(&value[..BYTES.min(16)]);
        Some(wide)
    }))
}

fn hashes(keys: &dyn Array) -> Option<Vec<u64>> {
    use DataType::*;
    let mut hashes = match (keys.data_type(), keys.data_type().primitive_width()) {
        (Null, _) => vec![0; keys.len()],
        (Boolean, _) => of_bytes(keys.as_boolean().iter().map(|value| Some([u8::from(value?)]))),
        (Utf8, _) => of_bytes(keys.as_string::<i32>().iter()),
        (LargeUtf8, _) => of_bytes(keys.as_string::<i64>().iter()),
        (Utf8View, _) => of_bytes(keys.as_string_view().iter()),
        (Binary, _) => of_bytes(keys.as_binary::<i32>().iter()),
        (LargeBinary, _) => of_bytes(keys.as_binary::<i64>().iter()),
        (BinaryView, _) => of_bytes(keys.as_binary_view().iter()),
        (FixedSizeBinary(_), _) => of_bytes(keys.as_fixed_size_binary().iter()),
        (Float16, _) => of_floats(
            keys.as_primitive::<Float16Type>().values().iter().map(|value| value.to_f64()),
        ),
        (Float32, _) => {
            of_floats(keys.as_primitive::<Float32Type>().values().iter().map(|&value| value.into()))
        }
        (Float64, _) => of_floats(keys.as_primitive::<Float64Type>().values().iter().copied()),
        (Dictionary(..), _) => match hashes(keys.as_any_dictionary().values())? {
            values if values.is_empty() => vec![0; keys.len()],
            values => {
                keys.as_any_dictionary().normalized_keys().iter().map(|&key| values[key]).collect()
            }
        },
        (_, Some(1)) => of_integers::<1>(keys),
        (_, Some(2)) => of_integers::<2>(keys),
        (_, Some(4)) => of_integers::<4>(keys),
        (_, Some(8)) => of_integers::<8>(keys),
        (_, Some(16)) => of_integers::<16>(keys),
        (_, Some(32)) => of_integers::<32>(keys),
        _ => return None,
    };
    if let Some(nulls) = keys.nulls() {
        hashes
            .iter_mut()
            .zip(nulls)
            .filter(|(_, is_valid)| !is_valid)
            .for_each(|(hash, _)| *hash = 0);
    }
    Some(hashes)
}

/// Which of `count` partitions each key is in. A null is in the first.
pub fn partitions_of(keys: &dyn Array, count: usize) -> Result<Vec<u32>> {
    let nested = || {
        invalid(format_args!(
            "a key is a number, a time, text or bytes, and not {:?}",
            keys.data_type().to_string()
        ))
    };
    let hashes = hashes(keys).ok_or_else(nested)?;
    Ok(hashes.into_iter().map(|hash| ((u128::from(hash) * count as u128) >> 64) as u32).collect())
}

/// The index of the column `name`, if it can be a key.
pub fn column_of(schema: &Schema, name: &str) -> Result<usize> {
    let shown = visible(schema);
    let name_of = |index: &usize| schema.field(*index).name();
    match Vec::from_iter(shown.iter().filter(|index| name_of(index) == name))[..] {
        [&index] => {
            partitions_of(&new_empty_array(schema.field(index).data_type()), 1).map(|_| index)
        }
        [] => {
            let names: Vec<_> = shown
                .iter()
                .take(MOST_LISTED_COLUMNS)
                .map(|index| format!("{:?}", name_of(index)))
                .collect();
            let more = if shown.len() > names.len() { " and more" } else { "" };
            Err(invalid(format_args!(
                "there is no column {name:?}: the table has {}{more}",
                names.join(", ")
            )))
        }
        _ => Err(invalid(format_args!("more than one column is named {name:?}"))),
    }
}

#[cfg(test)]
mod tests {
    use arrow_array::types::Int8Type;
    use arrow_array::*;

    use super::*;

    #[test]
    fn equal_keys_meet_whatever_their_type() {
        let of = |keys: &dyn Array| partitions_of(keys, 1 << 20).unwrap();
        let expected = |bytes: &[u8]| (XxHash3_64::oneshot(bytes) >> 44) as u32;
        let numbers =
            vec![expected(&(-3_i128).to_le_bytes()), 0, expected(&200_i128.to_le_bytes())];
        assert_eq!(of(&Int64Array::from(vec![Some(-3), None, Some(200)])), numbers);
        assert_eq!(
            of(&Int16Array::from(vec![Some(9), Some(-3), None, Some(200)]).slice(1, 3)),
            numbers
        );
        assert_eq!(of(&UInt8Array::from(vec![None, Some(200)])), numbers[1..]);

        let (words, texts) =
            (vec![Some("né"), None, Some("")], vec![expected("né".as_bytes()), 0, expected(b"")]);
        assert_eq!(of(&StringArray::from(words.clone())), texts);
        assert_eq!(of(&StringViewArray::from(words.clone())), texts);
        assert_eq!(of(&DictionaryArray::<Int8Type>::from_iter(words)), texts);
        assert_eq!(of(&DictionaryArray::<Int8Type>::from_iter([None::<&str>])), [0]);

        let floats = of(&Float64Array::from(vec![0.0, f64::NAN, 1.5]));
        assert_eq!(of(&Float32Array::from(vec![-0.0, -f32::NAN, 1.5])), floats);
        assert!(
            partitions_of(&new_empty_array(&DataType::new_list(DataType::Int8, true)), 2).is_err()
        );
    }
}
