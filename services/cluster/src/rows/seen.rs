//! The rows that have come, so that none is taken twice.

use std::collections::VecDeque;
use std::ops::Range;

use arrow_array::{BooleanArray, RecordBatch};
use arrow_select::filter::filter_record_batch;

use super::{numbers, unfit};
use crate::error::{Result, damaged};

/// A bit for each row, except for those before the first gap.
pub struct Seen {
    rows: Range<u64>,
    /// The row of the first bit.
    base: u64,
    words: VecDeque<u64>,
}

impl Seen {
    /// No row is outside `rows`.
    pub fn new(rows: Range<u64>) -> Self {
        Self { base: rows.start, rows, words: VecDeque::new() }
    }

    fn insert(&mut self, row: u64) -> bool {
        let Some(place) = row.checked_sub(self.base) else { return false };
        let (index, bit) = ((place / 64) as usize, 1 << (place % 64));
        if index >= self.words.len() {
            self.words.resize(index + 1, 0);
        }
        let word = &mut self.words[index];
        std::mem::replace(word, *word | bit) & bit == 0
    }

    /// The rows of `batch` that have not come before.
    pub fn keep_new(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let rows = numbers(&batch)?;
        if !rows.iter().all(|row| self.rows.contains(row)) {
            return Err(damaged("a row has come that does not belong here"));
        }
        let are_new: Vec<bool> = rows.iter().map(|&row| self.insert(row)).collect();
        while self.words.pop_front_if(|word| *word == u64::MAX).is_some() {
            self.base += 64;
        }
        if are_new.contains(&false) {
            filter_record_batch(&batch, &BooleanArray::from(are_new)).map_err(unfit)
        } else {
            Ok(batch)
        }
    }
}
