//! An entry of a table: the lengths of its key and its value in 16 bits each, and then those.
//!
//! A cell's size is one of a few classes, and follows from the lengths. So the cells alone say all.

pub const WORD: usize = 4;
/// In place of the length of the key. The size of the cell in words follows, and then the next free one.
pub const FREE: usize = 0xffff;
/// Up to this size each multiple of a word is a class. Above it, each doubling has so many.
const FINE_BYTES: usize = 128;
const STEPS: usize = 8;

/// The keys and values in the cells of a page.
#[derive(Clone)]
pub struct Cells<'a>(pub &'a [u8]);

/// The longest key and value together that a page of this size takes.
pub fn most_pair_bytes(page_bytes: usize) -> usize {
    (page_bytes / 8).min(32 << 10) - WORD
}

#[inline(always)]
pub fn cell_bytes(pair_bytes: usize) -> usize {
    match WORD + pair_bytes {
        bytes @ ..=FINE_BYTES => ((bytes + WORD - 1) & !(WORD - 1)).max(2 * WORD),
        bytes => {
            let step = (1 << bytes.ilog2()) / STEPS;
            (bytes + step - 1) & !(step - 1)
        }
    }
}

pub fn class_of(cell_bytes: usize) -> usize {
    match cell_bytes {
        ..=FINE_BYTES => cell_bytes / WORD,
        _ => {
            let doublings = (cell_bytes / FINE_BYTES).ilog2() as usize;
            FINE_BYTES / WORD + doublings * STEPS + cell_bytes / ((FINE_BYTES << doublings) / STEPS)
        }
    }
}

#[inline(always)]
pub fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..at + WORD].try_into().expect("it is a word"))
}

#[inline(always)]
pub fn set_word(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + WORD].copy_from_slice(&value.to_le_bytes());
}

#[inline(always)]
pub fn lengths(bytes: &[u8], cell: usize) -> (usize, usize) {
    let word = word(bytes, cell) as usize;
    (word & 0xffff, word >> 16)
}

#[inline(always)]
pub fn set_lengths(bytes: &mut [u8], cell: usize, key_bytes: usize, value_bytes: usize) {
    set_word(bytes, cell, (key_bytes | value_bytes << 16) as u32);
}

impl<'a> Cells<'a> {
    #[inline(always)]
    fn take(&mut self, key_bytes: usize, value_bytes: usize) -> (&'a [u8], &'a [u8]) {
        let cell;
        (cell, self.0) = self.0.split_at(cell_bytes(key_bytes + value_bytes));
        cell[WORD..][..key_bytes + value_bytes].split_at(key_bytes)
    }
}

impl<'a> Iterator for Cells<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        while !self.0.is_empty() {
            match lengths(self.0, 0) {
                // Knowing these, the processor need not wait for one cell to find the next.
                (8, 8) => return Some(self.take(8, 8)),
                (FREE, words) => self.0 = &self.0[words * WORD..],
                (key_bytes, value_bytes) => {
                    return Some(self.take(key_bytes, value_bytes));
                }
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_of_cell_is_a_class_of_its_own() {
        let mut classes = std::collections::HashMap::new();
        for pair_bytes in 0..=most_pair_bytes(usize::MAX) {
            let bytes = cell_bytes(pair_bytes);
            assert!(bytes >= WORD + pair_bytes && bytes <= (WORD + pair_bytes) * 9 / 8 + WORD);
            assert_eq!(cell_bytes(bytes - WORD), bytes);
            assert_eq!(*classes.entry(class_of(bytes)).or_insert(bytes), bytes);
        }
    }
}
