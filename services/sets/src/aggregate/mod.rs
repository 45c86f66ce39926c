//! Hash aggregation, in tables that each lie in one page.

mod cell;
mod long;
mod merge;
mod partial;
mod table;
mod tables;
mod value;

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use pagewell_pager::{PAGE_BYTES, processors};

use crate::description::Service;
use crate::error::{Failure, Result};
use crate::hashing::{Hasher, Pair, Waiting};
use crate::lock;
use crate::node::Node;
pub use merge::Groups;
use partial::{Context, Output, Range};
use tables::Tables;
pub use value::Value;

/// A table's page is this share of the budget, within these bounds. It should stay in the processor's cache while it splits.
const PAGE_DIVISOR: usize = 512;
/// The share is smaller where there are many processors, since each thread keeps a few pages in any case.
const THREAD_DIVISOR: usize = 32;
const MOST_PAGE_BYTES: usize = table::MOST_PAGE_BYTES / 2;

/// In tables of more than this, lookups wait for each other's memory together.
const CACHED_BYTES: usize = 512 << 10;

/// Values that are combined by their keys, however many groups there are.
///
/// ```
/// # fn main() -> pagewell_sets::Result<()> {
/// let node = pagewell_sets::Node::builder().memory("64M").start()?;
/// let longest = node.aggregate(|held, new| {
///     if new.len() > held.len() {
///         held.replace(new);
///     }
/// })?;
/// let mut adder = longest.adder()?; // one for each thread
/// for word in ["to", "be", "that", "is", "the"] {
///     adder.add(&word.as_bytes()[..1], word.as_bytes())?;
/// }
/// drop(adder);
/// longest.finish()?.for_each(|letter, word| {
///     assert!(letter != b"t" || word == b"that");
///     pagewell_sets::Result::Ok(())
/// })
/// # }
/// ```
pub struct Aggregation<C> {
    context: Context,
    combine: C,
    output: Mutex<Output>,
    failure: Failure,
}

/// One thread's way into an [`Aggregation`].
///
/// Drop it when it is done. A failure then, like any earlier one, makes [`Aggregation::finish`] fail.
pub struct Adder<'a, C: Fn(&mut Value, &[u8])> {
    aggregation: &'a Aggregation<C>,
    hasher: Hasher,
    tables: Tables<'a>,

    cached_tables: usize,
    waiting: Waiting,
}

impl Node {
    /// Begins an aggregation. Keys and values are bytes of any length.
    ///
    /// `combine` changes the value that a group holds so as to take in another. That may be the result
    /// of earlier calls, and they come in no order: the operation must be associative and commutative.
    pub fn aggregate<C: Fn(&mut Value, &[u8])>(&self, combine: C) -> Result<Aggregation<C>> {
        let page_bytes = self
            .page_share(PAGE_DIVISOR.max(THREAD_DIVISOR * processors()), PAGE_BYTES * 2)
            .min(MOST_PAGE_BYTES);
        let context = Context {
            handle: self.scratch(Service::Hash, page_bytes)?,
            hasher: Hasher::default(),
            threads: 0.into(),
        };
        Ok(Aggregation { context, combine, output: Mutex::default(), failure: Failure::default() })
    }
}

impl<C: Fn(&mut Value, &[u8])> Aggregation<C> {
    /// An adder for one thread.
    pub fn adder(&self) -> Result<Adder<'_, C>> {
        Ok(Adder {
            aggregation: self,
            hasher: self.context.hasher.clone(),
            tables: Tables::new(&self.context, Range::default(), 0, 0)?,

            cached_tables: CACHED_BYTES / self.context.handle.page_bytes,
            waiting: Waiting::new(),
        })
    }

    /// Ends the input.
    pub fn finish(self) -> Result<Groups<C>> {
        if self.context.threads.load(Relaxed) > 0 {
            self.failure.abandon();
        }
        self.failure.check()?;
        let output = std::mem::take(&mut *lock(&self.output));
        Ok(Groups::new(self.context, self.combine, output))
    }
}

impl<C: Fn(&mut Value, &[u8])> Adder<'_, C> {
    /// Adds a value to the group of `key`.
    #[inline(always)]
    pub fn add(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let pair = Pair { hash: self.hasher.hash(key), key, value };
        let result = if self.tables.count() > self.cached_tables && Waiting::takes(pair) {
            self.tables.of(pair.hash).prefetch_slot(pair.hash);
            if self.waiting.push(pair) { self.flush() } else { Ok(()) }
        } else {
            self.tables.add(pair, &self.aggregation.combine)
        };
        self.aggregation.failure.note(result)
    }

    #[inline(never)]
    fn flush(&mut self) -> Result<()> {
        self.tables.add_all(self.waiting.drain(), &self.aggregation.combine)
    }
}

impl<C: Fn(&mut Value, &[u8])> Drop for Adder<'_, C> {
    fn drop(&mut self) {
        self.aggregation.failure.on_drop(|| {
            self.flush()?;
            let output = self.tables.seal()?;
            lock(&self.aggregation.output).append(output);
            Ok(())
        });
    }
}
