//! Pairs that are too long for a table. They are combined on the heap for a while, and then written.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use super::partial::{Context, Output};
use super::value::Value;
use crate::error::Result;
use crate::hashing::Pair;
use crate::link::Share;

/// The threads hold this share of the budget between them.
const HELD_DIVISOR: usize = 16;

#[derive(Default)]
pub struct LongPairs {
    /// By their hashes. A second key with the same hash is not held.
    held: HashMap<u64, (Vec<u8>, Vec<u8>)>,
    bytes: usize,
    room: Option<Share>,
}

impl LongPairs {
    #[cold]
    pub fn add(
        &mut self,
        context: &Context,
        pair: Pair,
        combine: &impl Fn(&mut Value, &[u8]),
        output: &mut Output,
    ) -> Result<()> {
        let link = &context.handle.link;
        let most_bytes = link.budget_bytes / HELD_DIVISOR / context.threads.load(Relaxed).max(1);
        match self.held.get_mut(&pair.hash) {
            Some((key, _)) if key != pair.key => return output.write_long(&context.handle, pair),
            Some((_, value)) => {
                self.bytes -= value.capacity();
                combine(&mut Value::owned(value), pair.value);
                self.bytes += value.capacity();
                // One pair that does not grow is held whatever its size: the caller has it in memory too.
                if value.len() <= pair.value.len() && self.held.len() == 1 {
                    return Ok(());
                }
            }
            None => {
                let bytes = pair.key.len() + pair.value.len();
                if self.bytes + bytes > most_bytes {
                    self.flush(context, output)?;
                }
                if self.room.as_ref().is_none_or(|room| room.bytes() < bytes) {
                    self.room = None;
                    self.room = Some(link.reserve(most_bytes.max(bytes))?);
                }
                self.bytes += bytes;
                self.held.insert(pair.hash, (pair.key.to_vec(), pair.value.to_vec()));
                return Ok(());
            }
        }
        if self.bytes > most_bytes { self.flush(context, output) } else { Ok(()) }
    }

    pub fn flush(&mut self, context: &Context, output: &mut Output) -> Result<()> {
        self.bytes = 0;
        self.held.drain().try_for_each(|(hash, (key, value))| {
            output.write_long(&context.handle, Pair { hash, key: &key, value: &value })
        })
    }
}
