//! Makes room in the pool for what streams have brought and the worker has yet to take.

use std::sync::Mutex;

use pagewell_rpc::lock;
use pagewell_sets::{Node, internal};

use crate::error::Result;

/// The pool gives up this share of the budget at most, so that it can still take the rows.
const WINDOW_DIVISOR: usize = 3;

pub struct Windows {
    node: Node,
    left_bytes: Mutex<usize>,
}

struct Window<'a> {
    windows: &'a Windows,
    bytes: usize,
}

impl Windows {
    pub fn new(node: &Node) -> Self {
        let left_bytes = Mutex::new(internal::budget_bytes(node) / WINDOW_DIVISOR);
        Self { node: node.clone(), left_bytes }
    }

    /// It lasts until the result is dropped.
    pub fn open(&self, bytes: usize) -> Result<impl Sized> {
        let mut left_bytes = lock(&self.left_bytes);
        let window = Window { windows: self, bytes: bytes.min(*left_bytes) };
        *left_bytes -= window.bytes;
        drop(left_bytes);
        Ok((internal::reserve(&self.node, window.bytes)?, window))
    }
}

impl Drop for Window<'_> {
    fn drop(&mut self) {
        *lock(&self.windows.left_bytes) += self.bytes;
    }
}
